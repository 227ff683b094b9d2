//! One attempt at a test: a thread and an executor of its own, with its hooks around it.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, LazyLock, Mutex, mpsc};
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use reactor_server::config::IoBackend;
use tracing::level_filters::LevelFilter;

use crate::cases::Work;
use crate::current::{self, Halt, Tally, lock};
use crate::fixture::Context;
use crate::options::Transport;
use crate::plugin::{Failure, Outcome, Status, Test};
use crate::registry::Hook;
use crate::suite::Suite;

/// How long a test that has run out of time gets to clean up, before its thread is left behind.
const GRACE: Duration = Duration::from_millis(250);
/// The executor's rounds in which tasks notice that what they serve has been dropped.
const SETTLING_ROUNDS: usize = 8;

/// A ring takes longer to set up than most tests take to run.
static BACKEND: LazyLock<IoBackend> = LazyLock::new(|| {
    let named = std::env::var("REACTOR_IO_BACKEND").ok();
    (named.and_then(|it| serde_json::from_value(it.into()).ok())).unwrap_or(IoBackend::Epoll)
});

/// Every executor of the kit is made here.
pub(crate) fn block_on<T: Send + 'static>(
    work: impl AsyncFnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    reactor_server::block_on_with(*BACKEND, work)
}

/// The application's log goes to the output that libtest captures.
static LOG: LazyLock<tracing::Dispatch> = LazyLock::new(|| {
    let level = std::env::var("REACTOR_TEST_LOG")
        .ok()
        .and_then(|it| it.parse().ok());
    let log = tracing_subscriber::fmt().with_test_writer().without_time();
    log.with_max_level(level.unwrap_or(LevelFilter::WARN))
        .finish()
        .into()
});

#[derive(Clone)]
pub(super) struct Attempt {
    pub(super) test: Test,
    pub(super) suite: Option<Arc<Suite>>,
    pub(super) transport: Transport,
    pub(super) before: Vec<&'static Hook>,
    /// None for a group's hooks.
    pub(super) body: Option<Arc<dyn Fn() -> Work + Send + Sync>>,
    pub(super) after: Vec<&'static Hook>,
    pub(super) timeout: Option<Duration>,
    pub(super) panics: Option<&'static str>,
    pub(super) asserts_elsewhere: bool,
}

impl Attempt {
    pub(super) fn run(self) -> Outcome {
        let (tally, (stop, stopped)) = (Arc::<Mutex<Tally>>::default(), oneshot::channel());
        let (own, timeout, test) = (tally.clone(), self.timeout, self.test.clone());
        let failed =
            |message| Outcome::of(Status::Failed, Failure::at(test.file, test.line, message));
        let work = move || block_on(async move || self.all(own, stopped).await);
        let ended = match timeout {
            None => Ok(work()),
            Some(limit) => {
                let (done, ended) = mpsc::channel();
                let thread = std::thread::Builder::new().name(test.name.replace('\0', ""));
                match thread.spawn(move || _ = done.send(work())) {
                    Err(error) => Ok(Err(error)),
                    Ok(_) => ended.recv_timeout(limit).map_err(|_| {
                        let (assertions, failures) = {
                            let tally = lock(&tally);
                            (tally.assertions, tally.failures.clone())
                        };
                        _ = stop.send(());
                        let mut outcome = match ended.recv_timeout(GRACE) {
                            Ok(_) => failed(format!("it timed out after {limit:?}")),
                            Err(_) => failed(format!(
                                "it timed out after {limit:?}, and is blocking its thread"
                            )),
                        };
                        outcome.failures.splice(..0, failures);
                        Outcome {
                            assertions,
                            ..outcome
                        }
                    }),
                }
            }
        };
        let outcome = match ended {
            Ok(Ok(outcome)) | Err(outcome) => outcome,
            Ok(Err(error)) => failed(format!("its executor could not start: {error}")),
        };
        Outcome {
            attempts: 1,
            ..outcome
        }
    }

    async fn all(self, tally: Arc<Mutex<Tally>>, stopped: oneshot::Receiver<()>) -> Outcome {
        current::enter(tally.clone());
        let _log = tracing::dispatcher::set_default(&LOG);
        let context = Context::enter(self.test.clone(), self.suite.clone(), self.transport);
        let mut outcome = match select(Box::pin(self.hooks_and_body(&tally)), stopped).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right(_) => Outcome::default(),
        };
        for hook in &self.after {
            let failures = step((hook.file, hook.line), (hook.run)(), &tally).await;
            let name = hook.name;
            outcome.notes.extend(
                failures
                    .iter()
                    .map(|it| format!("the hook {name} failed: {it}")),
            );
        }
        let (place, assertions) = ((self.test.file, self.test.line), lock(&tally).assertions);
        while let Some(closing) = { context.closings.borrow_mut().pop() } {
            let failures = step(place, closing, &tally).await;
            outcome.notes.extend(
                failures
                    .iter()
                    .map(|it| format!("a fixture could not be closed: {it}")),
            );
        }
        let last = async move {
            context.made.take().into_iter().rev().for_each(drop);
            let checks = context.last_checks.take();
            for _ in 0..SETTLING_ROUNDS * usize::from(!checks.is_empty()) {
                _ = reactor_server::spawn(async {}).await;
            }
            checks.into_iter().for_each(|check| check());
        };
        outcome
            .failures
            .extend(step(place, Box::pin(last), &tally).await);
        let tally = &mut *lock(&tally);
        outcome.assertions += tally.assertions - assertions;
        outcome.notes.append(&mut tally.notes);
        self.judge(outcome, tally)
    }

    async fn hooks_and_body(&self, tally: &Mutex<Tally>) -> Outcome {
        let mut outcome = Outcome::default();
        for hook in &self.before {
            outcome.failures = step((hook.file, hook.line), (hook.run)(), tally).await;
            for failure in &mut outcome.failures {
                failure.message = format!("the hook {} failed: {}", hook.name, failure.message);
                outcome.status = Status::Aborted;
            }
            if !outcome.failures.is_empty() || lock(tally).skipped.is_some() {
                return outcome;
            }
        }
        let Some(body) = &self.body else {
            return outcome;
        };
        lock(tally).assertions = 0;
        let body = match self.panics {
            Some(text) => Box::pin(expect_panic(body(), text)),
            None => body(),
        };
        outcome.failures = step((self.test.file, self.test.line), body, tally).await;
        outcome.assertions = lock(tally).assertions;
        outcome
    }

    fn judge(&self, mut outcome: Outcome, tally: &mut Tally) -> Outcome {
        if !outcome.failures.is_empty() {
            if outcome.status == Status::Passed {
                outcome.status = Status::Failed;
            }
            let panics = tally
                .panics
                .iter()
                .map(|it| format!("a handler or a task panicked at {}", it.0));
            outcome.notes.extend(panics);
            let response = tally.last_response.as_ref().map(|show| show());
            let is_shown =
                |text: &String| outcome.failures.iter().any(|it| it.message.contains(text));
            let response = response.filter(|it| !is_shown(it));
            outcome
                .notes
                .extend(response.map(|it| format!("the last response was to {it}")));
        } else if let Some(reason) = tally.skipped.take() {
            outcome.status = Status::Skipped;
            outcome.notes.insert(0, reason);
        } else if outcome.assertions == 0 && !self.asserts_elsewhere {
            let message =
                "it asserted nothing; if its checks are elsewhere, mark it asserts_elsewhere";
            outcome.status = Status::Incomplete;
            outcome
                .failures
                .push(Failure::at(self.test.file, self.test.line, message));
        }
        outcome
    }
}

/// Runs a hook or a body to its end, and gives its failures.
async fn step(place: (&'static str, u32), work: Work, tally: &Mutex<Tally>) -> Vec<Failure> {
    lock(tally).place = place;
    let panic = AssertUnwindSafe(work).catch_unwind().await.err();
    let panic = panic
        .filter(|it| !it.is::<Halt>())
        .map(|it| current::caught(it).0);
    let tally = &mut *lock(tally);
    let swallowed = tally.panics.extract_if(.., |it| it.1).map(|it| it.0);
    tally
        .failures
        .drain(..)
        .chain(swallowed)
        .chain(panic)
        .collect()
}

async fn expect_panic(body: Work, text: &str) {
    let Err(panic) = AssertUnwindSafe(body).catch_unwind().await else {
        current::fail("expected a panic, and there was none");
    };
    let (mut failure, _) = current::caught(panic);
    current::count_assertion();
    if !failure.message.contains(text) {
        failure.message = format!(
            "expected a panic with {text:?}, and this one says: {}",
            failure.message
        );
        current::note_failure(failure);
    }
}
