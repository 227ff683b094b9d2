//! Two plugins for `reactor-test`. Run with `cargo test --example test_plugins`.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Mutex;

use reactor_test::plugin::{Event, Plugin, Status};

/// Appends each failure to a file, which several processes may share.
#[derive(Debug)]
pub struct FailureLog(File);

impl FailureLog {
    /// Makes the file if it is not there.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        File::options()
            .create(true)
            .append(true)
            .open(path)
            .map(Self)
    }
}

impl Plugin for FailureLog {
    fn listen(&self, event: Event<'_>) {
        if let Event::TestFinished(test, outcome) = event
            && outcome.status.is_failure()
        {
            let lines = outcome
                .failures
                .iter()
                .map(|it| format!("{}: {it}\n", test.name));
            (&self.0)
                .write_all(String::from_iter(lines).as_bytes())
                .expect("the log is writable");
        }
    }
}

/// Names the flaky tests when the run ends.
#[derive(Debug, Default)]
pub struct FlakySummary(Mutex<Vec<String>>);

impl Plugin for FlakySummary {
    fn listen(&self, event: Event<'_>) {
        let mut flaky = self.0.lock().unwrap();
        match event {
            Event::TestFinished(test, outcome) if outcome.status == Status::Flaky => {
                flaky.push(format!(
                    "  {} needed {} attempts\n",
                    test.name, outcome.attempts
                ));
            }
            Event::RunFinished(summary) if !flaky.is_empty() => {
                eprint!("Flaky, of {} tests:\n{}", summary.total, flaky.concat());
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::sync::atomic::{AtomicBool, Ordering};

    use reactor_test::prelude::*;

    /// Only the test below runs these.
    mod watched {
        use super::*;

        #[reactor_test::suite]
        fn with_plugins() -> Suite {
            let log = std::env::var_os("FAILURE_LOG").unwrap_or("/dev/null".into());
            Suite::new()
                .plugin(crate::FailureLog::open(log).unwrap())
                .plugin(crate::FlakySummary::default())
        }

        #[reactor_test::test(skip = "it fails on purpose")]
        fn fails() -> bool {
            false
        }

        #[reactor_test::test(retry, skip = "it is flaky on purpose")]
        fn wavers() -> bool {
            static HAS_RUN: AtomicBool = AtomicBool::new(false);
            HAS_RUN.swap(true, Ordering::Relaxed)
        }
    }

    #[reactor_test::test]
    fn failures_are_logged_and_flaky_tests_are_named(dir: TestDir) -> std::io::Result<()> {
        let mut run = Command::new(std::env::current_exe()?);
        let output = run
            .arg("--ignored")
            .env("FAILURE_LOG", dir.join("log"))
            .output()?;
        expect(std::fs::read_to_string(dir.join("log"))?)
            .to_match("^tests::watched::fails: .*returned false\n$");
        expect(String::from_utf8_lossy(&output.stderr))
            .to_contain("of 2 tests:\n  tests::watched::wavers needed 2 attempts");
        Ok(())
    }
}
