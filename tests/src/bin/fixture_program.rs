//! A named application with settings, commands, jobs and a log layer, for `tests/application`.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use reactor_control::terminal::{Color, Edit, Progress, Terminal, style};
use reactor_control::{Application, Command, Secret, addresses, settings};
use reactor_server::middleware::RequestId;
use reactor_server::{
    Error, Job, Request, Result, Router, Worker, blocking, draining, sleep, unpinned,
};
use schemars::JsonSchema;
use serde::Deserialize;
use tracing_subscriber::layer::Context;
use tracing_subscriber::{Layer, Registry};

#[derive(Debug, Deserialize, JsonSchema)]
#[expect(dead_code, reason = "they are read through Debug")]
struct Settings {
    signing: Secret,
    /// how many on a page
    #[serde(default)]
    page_size: u8,
    #[serde(default)]
    offset: i32,
    #[serde(default)]
    verbose: bool,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(default)]
    limits: BTreeMap<String, f64>,
    mode: Option<Mode>,
    mail: Option<Mail>,
    store: Option<Store>,
    database_url: Option<String>,
    bind: Option<std::net::SocketAddr>,
    by_id: Option<BTreeMap<u32, Secret>>,
    relays: Option<Vec<Mail>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
enum Mode {
    Fast,
    Safe,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[expect(dead_code, reason = "they are read through Debug")]
struct Mail {
    host: String,
    password: Option<String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(tag = "kind")]
#[expect(dead_code, reason = "they are read through Debug")]
enum Store {
    Disk { path: String },
    Bucket { login: Secret },
}

fn cpus() -> String {
    rustix::thread::sched_getaffinity(None)
        .unwrap()
        .count()
        .to_string()
}

async fn chatter(_: Request) -> Result<&'static str> {
    let span = tracing::info_span!("order", order = 7, step = tracing::field::Empty);
    span.record("step", "pay");
    span.in_scope(|| tracing::warn!(amount = 3, "in a span"));
    blocking(|| tracing::warn!("on another thread")).await?;
    log::warn!("from the log crate");
    log::debug!(target: "my_driver::wire", "debug from the log crate");
    tracing::debug!(target: "my_driver::pool", "debug from a module");
    tracing::debug!(target: "my_driver_two", "debug from a neighbour");
    tracing::warn!(target: "my_driver::noisy", "warning from a noisy module");
    Err(Error::internal("on purpose"))
}

fn routes(worker: &Worker) -> Result<Router> {
    if settings::<Settings>()?.page_size == 13 {
        return Err(Error::internal("13 is no page size"));
    }
    let index = worker.index();
    let counting = Job::every("count", Duration::from_millis(10), async |context| {
        let count = context.resource::<Cell<u32>>().await?;
        match count.replace(count.get() + 1) {
            0 => panic!("the first run panics"),
            1 => Err(Error::internal("the second run fails")),
            _ => Ok(()),
        }
    });
    let slow = Job::once("slow", async |_| {
        tracing::info!("slow began at {}", addresses()[0]);
        draining().await;
        while Path::new("hold").exists() {
            sleep(Duration::from_millis(10)).await;
        }
        tracing::info!("slow ended");
        Ok(())
    });
    let each = Job::once("each", async move |_| {
        tracing::info!("each on {index}");
        Ok(())
    });
    let count =
        async |request: Request| Ok(request.resource::<Cell<u32>>().await?.get().to_string());
    Ok(Router::new()
        .wrap(RequestId::new())
        .resource(async || Ok(Cell::new(0u32)))
        .nest("/jobs", Router::new().job(counting).job(slow))
        .job(each.on_each_worker())
        .get("/count", count)
        .get("/chatter", chatter)
        .get("/settings", async |_| {
            Ok(format!("{:?}", settings::<Settings>()?))
        })
        .get("/cpus", async |_| {
            let thread = || std::thread::spawn(cpus).join().unwrap();
            let tokio = tokio::task::spawn_blocking(cpus).await?;
            Ok([
                thread(),
                unpinned(thread),
                cpus(),
                tokio,
                tokio::spawn(async { cpus() }).await?,
            ]
            .join(" "))
        })
        .get("/users/{id}", async |_| ""))
}

/// Says on standard error what it sees.
struct Echo;

impl Layer<Registry> for Echo {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, Registry>) {
        if event.metadata().target().starts_with("my_driver") {
            // In one write, so that a line of the log cannot land inside it.
            let line = format!("the layer saw {}\n", event.metadata().target());
            eprint!("{line}");
        }
    }
}

fn draw() -> Result<()> {
    let terminal = Terminal::stdout();
    terminal.edit(Edit::ClearScreen)?;
    terminal.print("gone\nabcdef")?;
    for edit in [
        Edit::Column(1),
        Edit::DeleteChars(1),
        Edit::InsertChars(2),
        Edit::Right(3),
        Edit::EraseChars(1),
        Edit::Up(1),
        Edit::DeleteLines(1),
        Edit::InsertLines(2),
        Edit::Down(2),
    ] {
        terminal.edit(edit)?;
    }
    terminal.newlines(1)?;
    terminal.spaces(2)?;
    terminal.line(style("red").color(Color::Red).bold())?;
    let mut progress = Progress::new("rows", 1000);
    (0..1000).for_each(|_| progress.advance(1));
    Ok(())
}

fn main() -> ExitCode {
    if std::env::var_os("OWN_SUBSCRIBER").is_some() {
        tracing::subscriber::set_global_default(Registry::default()).unwrap();
    }
    let add = Command::new_async("user add", "Add a user.", async |arguments| {
        sleep(Duration::from_millis(1)).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
        let (name, age): (String, Option<u8>) =
            (arguments.require("NAME")?, arguments.get("--age")?);
        let (roles, files) = (
            arguments.all::<String>("--role")?,
            arguments.all::<String>("FILE")?,
        );
        tracing::info!("adding");
        println!(
            "{name} {age:?} {roles:?} {files:?} {}",
            arguments.has("--admin")
        );
        Ok(())
    });
    let add = (add
        .operand("NAME", "who it is")
        .operand("[FILE...]", "their keys"))
    .option("--age YEARS", "how old")
    .option("-r, --role ROLE", "a role's name; may be repeated")
    .option("--admin", "give every right");
    let show = Command::new("user show", "Print the settings.", |_| {
        println!("{:?}", settings::<Settings>()?);
        Ok(ExitCode::from(3))
    });
    Application::try_new(routes)
        .name("my-shop")
        .version("2.5.0")
        .about("sells things")
        .settings::<Settings>()
        .variable("DATABASE_URL", "database_url")
        .option("--page-size COUNT", "page_size")
        .option("--verbose", "verbose")
        .command(add)
        .command(show)
        .command(Command::new("draw", "Draw on the terminal.", |_| draw()))
        .log_layer(Echo)
        .on_started(|| tracing::info!("started at {}", addresses()[0]))
        .on_stopped(|| tracing::info!("stopped at {}", addresses()[0]))
        .run()
}
