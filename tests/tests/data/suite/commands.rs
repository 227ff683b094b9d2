//! The `migrate` and `seed` commands of a real program.

use std::fs;
use std::process::{Child, Command, Stdio};

use reactor_data::prelude::*;
use reactor_tests::{Setup, program, until};
use serde_json::Value;

use super::with;

struct Project<'u>(&'u str, tempfile::TempDir);

impl<'u> Project<'u> {
    fn new(url: &'u str) -> Self {
        Self(url, tempfile::tempdir().unwrap())
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(program("fixture_migrations"));
        command
            .args(args.split(' '))
            .current_dir(&self.1)
            .env("DATABASE_URL", self.0)
            .env("TMPDIR", self.1.path());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    #[track_caller]
    fn run(&self, args: &str, code: i32) -> String {
        outcome(self.command(args).spawn().unwrap(), code)
    }

    fn states(&self) -> Vec<String> {
        let all: Vec<Value> = serde_json::from_str(&self.run("migrate status --json", 0)).unwrap();
        all.iter()
            .map(|it| it["state"].as_str().unwrap().into())
            .collect()
    }
}

#[track_caller]
fn outcome(child: Child, code: i32) -> String {
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{text}");
    text
}

pub fn the_commands_migrate_and_seed(url: &str) {
    let project = Project::new(url);
    let plan = project.run("migrate up --dry-run", 0);
    assert!(
        plan.contains(
            "-- 2_create_posts.sql\nCREATE TABLE posts (title VARCHAR(50) DEFAULT 'a;b');\n"
        ) && plan.contains("users_email_unique"),
        "{plan}"
    );
    assert!(
        project
            .run("migrate status", 0)
            .contains("1_create_users (next)")
    );
    assert!(project.run("migrate up", 0).contains("Applied 3_stall"));
    assert_eq!(project.run("migrate up", 0), "Nothing to apply.\n");
    assert!(
        project
            .run("migrate down 2", 0)
            .starts_with("Reverted 3_stall")
    );
    assert_eq!(project.states(), ["applied", "local_only", "local_only"]);
    assert!(
        project
            .run("migrate sync", 0)
            .contains("Recorded 2_create_posts (was local only)")
    );
    assert_eq!(project.states(), ["applied"; 3]);

    let count = |expected| {
        with(url, async move |db| {
            assert_eq!(select("users").count(&db).await?, expected);
            Ok(())
        })
    };
    assert_eq!(project.run("seed list", 0), "demo_users\n");
    assert!(
        project
            .run("seed run --dry-run", 0)
            .contains("'it''s@example.com'")
    );
    count(0);
    project.run("seed run", 0);
    project.run("seed run DemoUsers", 0);
    count(21);
    assert!(
        project
            .run("seed run none", 1)
            .contains("there is no seeder none; there are: demo_users")
    );

    assert!(project.run("migrate create A", 1).contains("no Cargo.toml"));
    fs::write(project.1.path().join("Cargo.toml"), "").unwrap();
    let created = [
        "migrate create Create Tags Table",
        "migrate create --sql ../Add Index",
    ]
    .map(|it| project.run(it, 0));
    let [first, second] = created
        .each_ref()
        .map(|it| it.split([' ', '\n']).nth(1).unwrap());
    assert!(
        first < second
            && first.ends_with("_create_tags_table.rs")
            && second.ends_with("_add_index.sql"),
        "{created:?}"
    );
    assert!(
        fs::read_to_string(project.1.path().join(first))
            .unwrap()
            .contains("drop_table(\"tags\")")
    );
    assert!(
        project
            .run("migrate status", 0)
            .contains("_add_index is not in this program")
    );
    assert!(
        project
            .run("seed create Demo Tags", 0)
            .contains("database/seeders/demo_tags.rs")
    );
    assert!(
        project
            .run("seed create --sql demo-tags", 1)
            .contains("there is a seeder demo_tags already")
    );
    assert_eq!(
        fs::read_to_string(project.1.path().join("build.rs"))
            .unwrap()
            .matches("rerun-if-changed=database/")
            .count(),
        2
    );
}

pub fn a_kill_and_four_runs_at_once_leave_a_true_history(url: &str) {
    // Each has its own folder for temporary files, as on another machine.
    let (project, elsewhere) = (Project::new(url), [(); 4].map(|()| Project::new(url)));
    fs::write(project.1.path().join("stall"), "").unwrap();
    let mut victim = project.command("migrate up").spawn().unwrap();
    until("the migration stalls", || {
        project.1.path().join("stalled").exists()
    });
    let refusals = [
        project.run("migrate down", 1),
        elsewhere[0].run("migrate up", 1),
        elsewhere[0].run("seed run", 1),
    ];
    victim.kill().unwrap();
    victim.wait().unwrap();
    assert!(
        refusals
            .iter()
            .all(|it| it.contains("Migration lock is already active.")),
        "{refusals:?}"
    );
    if url.starts_with("mysql") {
        assert_eq!(project.states(), ["applied", "applied", "partial"]);
        assert!(
            elsewhere[0]
                .run("migrate up --wait 60", 1)
                .contains("`migrate up --from 2`")
        );
        elsewhere[0].run("migrate up --from 2", 0);
    } else {
        assert_eq!(project.states(), ["applied", "applied", "local_only"]);
        elsewhere[0].run("migrate up --wait 60", 0);
    }
    project.run("migrate down 9 --wait 60", 0);
    let runs = elsewhere
        .each_ref()
        .map(|it| it.command("migrate up --wait 60").spawn().unwrap());
    assert_eq!(
        runs.map(|it| outcome(it, 0))
            .concat()
            .matches("Applied")
            .count(),
        3
    );
    assert_eq!(project.states(), ["applied"; 3]);
}

pub fn an_upgrade_whose_migration_fails_leaves_the_old_process(url: &str) {
    let server = Setup::new("fixture_migrations")
        .command(|it| _ = it.env("DATABASE_URL", url))
        .start();
    let project = Project::new(url);
    assert_eq!(project.states(), ["applied"; 3]);
    project.run("migrate down --wait 60", 0);
    fs::write(server.dir().join("fail"), "").unwrap();
    let upgrade = server.control(["upgrade"]);
    let reason = String::from_utf8_lossy(&upgrade.stderr);
    assert!(
        !upgrade.status.success() && reason.contains("3_stall.rs: statement 2 (BREAK TABLE late"),
        "{reason}"
    );
    assert_eq!(server.get("/health").status, 200);
}
