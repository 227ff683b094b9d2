//! Writes down the order of hooks, plugins and events, in the file that `ORDER_FILE` names.

use std::io::Write;

use reactor_test::plugin::{Event, Next, Outcome, Plugin, Test};
use reactor_test::prelude::*;

fn note(text: impl std::fmt::Display) {
    let file = std::fs::File::options()
        .append(true)
        .open(std::env::var_os("ORDER_FILE").unwrap());
    writeln!(file.unwrap(), "{text}").unwrap();
}

struct Service;

impl Drop for Service {
    fn drop(&mut self) {
        note("service dropped");
    }
}

struct Witness;

impl Plugin for Witness {
    fn install(&self, suite: Suite) -> Suite {
        suite.service(|| Service)
    }

    fn intercept(&self, test: &Test, next: Next<'_>) -> Outcome {
        note(format!(
            "intercepted, with a service: {}",
            test.service::<Service>().is_some()
        ));
        next.run()
    }

    fn listen(&self, event: Event<'_>) {
        match event {
            Event::TestStarted(test) => note(format!("TestStarted({})", test.name)),
            Event::TestFinished(_, outcome) => note(format!("TestFinished({})", outcome.status)),
            Event::RunFinished(summary) => note(format!("RunFinished({})", summary.passed)),
            other => note(format!("{other:?}")),
        }
    }
}

#[reactor_test::suite]
fn watched() -> Suite {
    Suite::new().plugin(Witness)
}

#[reactor_test::before_each]
fn outer_before() {
    note("outer before");
}

#[reactor_test::after_each]
fn outer_after() {
    note("outer after");
}

#[reactor_test::test]
fn last() -> bool {
    true
}

mod inner {
    use super::*;

    #[derive(Clone)]
    struct Tool;

    impl reactor_test::Fixture for Tool {
        async fn create() -> Self {
            note("fixture made");
            Self
        }

        async fn close(self) {
            note("fixture closed");
        }
    }

    #[reactor_test::before_all]
    async fn open() -> u8 {
        note("before all");
        7
    }

    #[reactor_test::after_all]
    fn close(state: Shared<u8>) {
        note(format!("after all, with {}", *state));
    }

    #[reactor_test::before_each]
    fn usual(_tool: Tool) {
        note("inner before");
    }

    #[reactor_test::before_each(priority = 5)]
    fn urgent() {
        note("urgent before");
    }

    #[reactor_test::after_each]
    fn inner_after() {
        note("inner after");
    }

    #[reactor_test::test]
    fn first(state: Shared<u8>, _tool: Tool) -> bool {
        note("body");
        *state == 7
    }

    #[reactor_test::test]
    fn unselected() -> bool {
        true
    }
}
