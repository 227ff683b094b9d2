//! The `migrate` and `seed` commands.

use std::cell::RefCell;
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use reactor_control::terminal::{Progress, Terminal, style};
use reactor_control::{Arguments, Command};
use reactor_server::{Result, sleep};

use super::scaffold::Folder;
use super::{HasDatabase, registered};
use crate::migrate::{Event, Goal, Run};
use crate::{MigrationState, Migrations, Seeders};

/// How often a run says that it is still at work.
const REMINDER: Duration = Duration::from_secs(10);

pub(super) fn all() -> [Command; 8] {
    let changing = |command: Command, dry: &str| {
        command
            .option("--dry-run", dry)
            .option("--wait SECONDS", "wait this long for another run to end")
    };
    let going = |command| {
        let from = "go on with a migration that has stopped half-way, from this statement";
        changing(command, "print the SQL, and run none of it").option("--from NUMBER", from)
    };
    let creating = |name, about, folder: fn() -> Folder| {
        let command = Command::new(name, about, move |it| {
            say(folder().create(&it.all::<String>("NAME")?.join(" "), it.has("--sql"))?)
        });
        command
            .operand("NAME...", "what it does, in words")
            .option("--sql", "write SQL, not Rust")
    };
    let down = async |it: &Arguments| go(Goal::Down(it.get("COUNT")?.unwrap_or(1)), it).await;
    [
        creating("migrate create", "Write a new migration.", migration_folder),
        going(Command::new_async(
            "migrate up",
            "Apply all pending migrations.",
            async |it| go(Goal::Up, it).await,
        )),
        going(
            Command::new_async("migrate down", "Revert the last migrations.", down)
                .operand("[COUNT]", "how many (default: 1)"),
        ),
        Command::new_async(
            "migrate status",
            "Compare the migrations with the database.",
            status,
        )
        .option("--json", "print JSON"),
        changing(
            Command::new_async(
                "migrate sync",
                "Make the history match the migrations, and run none.",
                sync,
            ),
            "print what would change",
        ),
        creating("seed create", "Write a new seeder.", seeder_folder),
        Command::new("seed list", "List the seeders.", |_| say(seeders().names())),
        changing(
            Command::new_async("seed run", "Run the seeders.", seed)
                .operand("[NAME]", "only this one"),
            "print the SQL, and roll it back",
        ),
    ]
}

fn migration_folder() -> Folder {
    Folder {
        kind: "migrations",
        registered: registered().migrations.folder,
    }
}

fn seeder_folder() -> Folder {
    Folder {
        kind: "seeders",
        registered: registered().seeders.folder,
    }
}

fn migrations() -> Migrations {
    let all = registered().migrations.clone();
    migration_folder().compare(&all.names());
    all
}

fn seeders() -> Seeders {
    let all = registered().seeders.clone();
    seeder_folder().compare(&all.names());
    all
}

fn wait(arguments: &Arguments) -> Result<Duration> {
    Ok(Duration::from_secs(arguments.get("--wait")?.unwrap_or(0)))
}

fn say(lines: impl IntoIterator<Item: std::fmt::Display>) -> Result<()> {
    Ok(lines
        .into_iter()
        .try_for_each(|line| Terminal::stdout().line(line))?)
}

async fn go(goal: Goal, arguments: &Arguments) -> Result<()> {
    let (all, db) = (
        migrations().wait(wait(arguments)?),
        arguments.database().await?,
    );
    let (is_dry, from) = (arguments.has("--dry-run"), arguments.get("--from")?);
    let (verb, done) = if matches!(goal, Goal::Up) {
        ("apply", "Applied")
    } else {
        ("revert", "Reverted")
    };
    let display = Display::new(Some(done).filter(|_| !is_dry));
    let run = Run {
        goal,
        is_dry,
        from,
        report: &|event| display.show(event),
    };
    let is_idle = display.during(run.run(&all, &db)).await?.is_empty();
    say(is_idle.then(|| format!("{}Nothing to {verb}.", if is_dry { "-- " } else { "" })))
}

async fn status(arguments: &Arguments) -> Result<()> {
    let all = migrations().status(&arguments.database().await?).await?;
    if arguments.has("--json") {
        return say([serde_json::to_string_pretty(&all)?]);
    } else if all.is_empty() {
        return say(["There are no migrations."]);
    }
    say([format!(
        "{:13}  {:>5}  {:19}  Name",
        "State", "Batch", "Applied (UTC)"
    )])?;
    say(all.iter().map(|it| {
        let batch = it.batch.map(|it| it.to_string()).unwrap_or_default();
        let time = it
            .applied_at
            .map(|it| it.strftime("%F %T").to_string())
            .unwrap_or_default();
        format!(
            "{:13}  {batch:>5}  {time:19}  {}{}",
            label(it.state),
            style(&it.name),
            if it.next { " (next)" } else { "" }
        )
    }))
}

fn label(state: MigrationState) -> &'static str {
    match state {
        MigrationState::Applied => "applied",
        MigrationState::LocalOnly => "local only",
        MigrationState::DatabaseOnly => "database only",
        MigrationState::Changed => "changed",
        MigrationState::Partial => "partial",
    }
}

async fn sync(arguments: &Arguments) -> Result<()> {
    let (all, db) = (
        migrations().wait(wait(arguments)?),
        arguments.database().await?,
    );
    let (mut differing, [record, forget]) = match arguments.has("--dry-run") {
        true => (all.status(&db).await?, ["Would record", "Would forget"]),
        false => (all.sync(&db).await?, ["Recorded", "Forgot"]),
    };
    differing.retain(|it| it.state != MigrationState::Applied);
    say(differing
        .is_empty()
        .then_some("The history matches already."))?;
    say(differing.iter().map(|it| {
        let verb = if it.state == MigrationState::DatabaseOnly {
            forget
        } else {
            record
        };
        format!("{verb} {} (was {})", style(&it.name), label(it.state))
    }))
}

async fn seed(arguments: &Arguments) -> Result<()> {
    let (all, db) = (
        seeders().wait(wait(arguments)?),
        arguments.database().await?,
    );
    let name = arguments.get::<String>("NAME")?;
    // As it was given to `seed create`, or as it is listed.
    let name = name.map(|it| {
        if all.names().contains(&&*it) {
            it
        } else {
            heck::AsSnakeCase(it).to_string()
        }
    });
    let is_dry = arguments.has("--dry-run");
    let display = Display::new(Some("Ran").filter(|_| !is_dry));
    display
        .during(all.go(name.as_deref(), is_dry, &|event| display.show(event), &db))
        .await?;
    say(all.names().is_empty().then_some("There are no seeders."))
}

/// Shows a run: its progress on standard error, and a dry run's SQL on standard output.
struct Display {
    /// What to say of a file that is done.
    done: Option<&'static str>,
    bar: RefCell<Option<Progress>>,
    current: RefCell<(String, Instant)>,
}

impl Display {
    fn new(done: Option<&'static str>) -> Self {
        Self {
            done,
            bar: RefCell::default(),
            current: RefCell::new(("the lock".into(), Instant::now())),
        }
    }

    fn line(&self, text: String) {
        match &mut *self.bar.borrow_mut() {
            Some(bar) => bar.line(text),
            None => _ = Terminal::stderr().line(text),
        }
    }

    fn show(&self, event: Event<'_>) {
        match (event, self.done) {
            (Event::Planned(count @ 2..), Some(_)) if !Terminal::stderr().is_plain() => {
                self.bar.replace(Some(Progress::new("Done", count as u64)));
            }
            (Event::Began(name), _) => _ = self.current.replace((name.into(), Instant::now())),
            (Event::Ended(name), Some(done)) => {
                self.line(format!(
                    "{done} {name} ({:.2} s)",
                    self.current.borrow().1.elapsed().as_secs_f64()
                ));
                self.bar
                    .borrow_mut()
                    .iter_mut()
                    .for_each(|bar| bar.advance(1));
            }
            (Event::Shown(file, statements), _) => {
                // The last line may end in a comment.
                let end = |text: &str| {
                    if text.lines().last().is_some_and(|it| it.contains("--")) {
                        "\n;"
                    } else {
                        ";"
                    }
                };
                _ = say([format!("-- {file}")]
                    .into_iter()
                    .chain(statements.iter().map(|it| format!("{it}{}", end(it)))));
            }
            _ => {}
        }
    }

    async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = Box::pin(work);
        loop {
            if let Either::Left((outcome, _)) = select(work.as_mut(), pin!(sleep(REMINDER))).await {
                self.bar.take();
                return outcome;
            }
            let (what, since) = self.current.borrow().clone();
            if since.elapsed() >= REMINDER / 2 {
                self.line(format!(
                    "Waiting for {what} ({} s)",
                    since.elapsed().as_secs()
                ));
            }
        }
    }
}
