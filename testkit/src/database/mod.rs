//! A database for each test, copied from one that its suite migrates and seeds once.

mod server;

use std::error::Error;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use reactor_data::{Database, Dialect, Migrations, Pool, Seeders, Settings};
use reactor_server::clock;

use crate::run::block_on;

use self::server::Server;
use crate::current::fail;
use crate::fixture::{Fixture, TestDir, context, fixture};
use crate::suite::Suite;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// So that tests in parallel stay within a default server's limit.
const POOL_MAX: usize = 8;

pub(crate) type Slot = OnceLock<std::result::Result<Template, String>>;

pub(crate) struct Template {
    recipe: Recipe,
    copy: Copy,
}

#[derive(Clone, Default)]
struct Recipe {
    migrations: Migrations,
    seeders: Seeders,
    chosen: Vec<String>,
}

enum Copy {
    File(Vec<u8>),
    Postgres(&'static Server, String),
    /// MySQL has no templates, so each test follows the recipe.
    Afresh(&'static Server),
}

impl Recipe {
    async fn follow(&self, db: &Database) -> Result<()> {
        self.migrations.up(db).await?;
        for seeder in &self.chosen {
            self.seeders.run(seeder, db).await?;
        }
        Ok(())
    }
}

fn pool(url: String) -> Result<Pool> {
    let mut settings = Settings::from_url(url);
    settings.pool_max = POOL_MAX;
    Ok(Pool::new(&settings)?)
}

fn sqlite(folder: &std::path::Path) -> (std::path::PathBuf, String) {
    let file = folder.join("test.sqlite3");
    let url = format!("sqlite:{}", file.display())
        .replace('%', "%25")
        .replace('?', "%3F");
    (file, url)
}

impl Template {
    /// It blocks, so that the suite's other tests wait for it, on whatever clock they are.
    fn make(suite: &Suite) -> Result<Self> {
        let application = suite.app.as_ref().map(|make| make());
        let recipe = Recipe {
            migrations: application
                .as_ref()
                .and_then(|it| it.attached().cloned())
                .unwrap_or_default(),
            seeders: application
                .as_ref()
                .and_then(|it| it.attached().cloned())
                .unwrap_or_default(),
            chosen: suite.seeders.clone(),
        };
        let (own, server) = (recipe.clone(), Server::chosen()?);
        let copy = block_on(async move || -> Result<Copy> {
            match server {
                None => {
                    let folder = crate::scratch::folder()?;
                    let (file, url) = sqlite(folder.path());
                    let db = pool(url)?.database();
                    own.follow(&db).await?;
                    db.script("PRAGMA wal_checkpoint(TRUNCATE)").await?;
                    Ok(Copy::File(std::fs::read(file)?))
                }
                Some(server) if server.dialect == Dialect::Postgres => {
                    let name = server.create(None).await?;
                    own.follow(&pool(server.url_of(&name))?.database()).await?;
                    Ok(Copy::Postgres(server, name))
                }
                Some(server) => Ok(Copy::Afresh(server)),
            }
        })??;
        Ok(Self { recipe, copy })
    }
}

#[derive(Clone)]
struct Own {
    db: Database,
    seeders: Rc<Seeders>,
    /// On a server: its name there.
    place: Option<(&'static Server, String)>,
}

impl Own {
    async fn make(suite: Arc<Suite>) -> Result<Self> {
        let template = suite
            .template
            .get_or_init(|| Template::make(&suite).map_err(|it| format!("{it:#}")));
        let Template { recipe, copy } = template.as_ref().map_err(String::clone)?;
        let place = match copy {
            Copy::File(_) => None,
            Copy::Postgres(server, template) => {
                Some((*server, server.create(Some(template)).await?))
            }
            Copy::Afresh(server) => Some((*server, server.create(None).await?)),
        };
        let url = match (&place, copy) {
            (None, Copy::File(bytes)) => {
                let (file, url) = sqlite(&fixture::<Folder>().await.0);
                std::fs::write(file, bytes)?;
                url
            }
            _ => place
                .iter()
                .map(|(server, name)| server.url_of(name))
                .collect(),
        };
        let pool = pool(url)?;
        pool.stand_in();
        let db = pool.database();
        if let Copy::Afresh(_) = copy {
            recipe.follow(&db).await?;
        }
        Ok(Self {
            db,
            seeders: Rc::new(recipe.seeders.clone()),
            place,
        })
    }
}

/// Apart from the test's own `TestDir`, which begins empty.
#[derive(Clone)]
struct Folder(TestDir);

impl Fixture for Folder {
    async fn create() -> Self {
        Self(TestDir::create().await)
    }
}

impl Fixture for Own {
    async fn create() -> Self {
        static NO_SUITE: OnceLock<Arc<Suite>> = OnceLock::new();
        let suite = context()
            .suite
            .clone()
            .unwrap_or_else(|| NO_SUITE.get_or_init(Arc::default).clone());
        let made = clock::hold(Self::make(suite)).await;
        made.unwrap_or_else(|why| fail(format!("its database could not be made: {why:#}")))
    }

    async fn close(self) {
        if let Some((server, name)) = &self.place
            && let Err(why) = server.remove(name).await
        {
            fail(format!("the database {name} could not be dropped: {why:#}"));
        }
    }
}

/// This test's own database, with the migrations of its suite's application. It is SQLite, unless
/// `TEST_DATABASE_URL` names a server.
impl Fixture for Database {
    async fn create() -> Self {
        fixture::<Own>().await.db
    }
}

pub(crate) async fn seed(seeder: &str) {
    let own = fixture::<Own>().await;
    if let Err(why) = own.seeders.run(seeder, &own.db).await {
        fail(format!("seeding failed: {why:#}"));
    }
}
