//! One of a proxy's servers, and what the whole process knows of it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::health::Checker;
use crate::client::Endpoint;
use crate::io::{Tick, clock};
use crate::net::Trust;

/// Of every proxy that exists.
static ALL: Mutex<Vec<Weak<State>>> = Mutex::new(Vec::new());

#[derive(Clone, Debug)]
pub(super) struct Upstream {
    pub(super) endpoint: Endpoint,
    /// The path of its URL, as it was written. Empty if that is only a slash.
    pub(super) base: String,
    pub(super) weight: u32,
    pub(super) checker: Option<Arc<Checker>>,
    state: Arc<State>,
}

/// All workers read it. Only a failure or least connections writes it.
#[derive(Debug, Default)]
struct State {
    name: String,
    /// In the workers' milliseconds.
    rests_until: AtomicU64,
    failures: AtomicU64,
    active: AtomicUsize,
    checker: Mutex<Weak<Checker>>,
    /// Stands for it in hashing, the same in every process.
    seed: OnceLock<u64>,
}

/// A request under way, for least connections.
pub(super) struct Busy(Arc<State>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.active.fetch_sub(1, Relaxed);
    }
}

impl Upstream {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let trust = Trust::default();
        let (endpoint, base) = match text.strip_prefix("unix:").map(Path::new) {
            Some(path) if !path.is_absolute() || socket2::SockAddr::unix(path).is_err() => {
                return Err("a socket's path must be absolute, and at most 107 bytes long");
            }
            Some(path) => (
                Endpoint::parse("http://localhost", &trust)?.0.through(path),
                "",
            ),
            None if !text.contains("://") => {
                return Err("it must begin with http://, https:// or unix:");
            }
            None => Endpoint::parse(text, &trust)?,
        };
        if !base
            .bytes()
            .all(|it| it.is_ascii_graphic() && !b"?#".contains(&it))
        {
            return Err("its path must be percent-encoded, with no query");
        }
        let base = if base == "/" { "" } else { base };
        let state = Arc::new(State {
            name: format!("{}{base}", endpoint.name),
            ..State::default()
        });
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        if all.len() == all.capacity() {
            all.retain(|it| it.strong_count() > 0);
        }
        all.push(Arc::downgrade(&state));
        Ok(Self {
            endpoint,
            base: base.into(),
            weight: 1,
            checker: None,
            state,
        })
    }

    pub(super) fn set_checker(&mut self, checker: Arc<Checker>) {
        *self
            .state
            .checker
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = Arc::downgrade(&checker);
        self.checker = Some(checker);
    }

    #[inline]
    pub(super) fn is_resting(&self) -> bool {
        let until = self.state.rests_until.load(Relaxed);
        until != 0 && until > millis(Tick::now())
    }

    /// The lower, the better a choice it is: up, resting, or down by its check.
    #[inline]
    pub(super) fn trouble(&self) -> u8 {
        match self.checker.as_ref().is_some_and(|it| it.is_down()) {
            true => 2,
            false => self.is_resting().into(),
        }
    }

    pub(super) fn rest(&self, duration: Duration) {
        if !duration.is_zero() {
            (self.state.rests_until).store(millis(Tick::now().after(duration)), Relaxed);
        }
    }

    pub(super) fn end_rest(&self) {
        self.state.rests_until.store(0, Relaxed);
    }

    /// Gives what counts a failure of it, which may outlive the request.
    pub(super) fn blame(&self) -> impl Fn() + use<> {
        let state = self.state.clone();
        move || {
            state.failures.fetch_add(1, Relaxed);
            crate::stats::with(|counters| counters.upstream_failures.add(1));
        }
    }

    pub(super) fn occupy(&self) -> Busy {
        self.state.active.fetch_add(1, Relaxed);
        Busy(self.state.clone())
    }

    pub(super) fn active(&self) -> usize {
        self.state.active.load(Relaxed)
    }

    pub(super) fn seed(&self, hash: fn(&[u8]) -> u64) -> u64 {
        *self
            .state
            .seed
            .get_or_init(|| hash(self.state.name.as_bytes()))
    }
}

fn millis(tick: Tick) -> u64 {
    tick.since(Tick::ZERO).as_millis() as u64
}

/// The state of a server that one route or more pass requests to.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UpstreamReport {
    /// Its URL.
    pub name: String,
    /// `up`, `resting` after a failed request, or `down` by its health check.
    pub state: String,
    /// Failed exchanges since its route was last loaded.
    pub failures: u64,
    /// Why its health check has it down.
    pub cause: Option<String>,
}

/// In the order of their names. One that several routes have is in the worst of their states.
pub(crate) fn upstream_reports() -> Vec<UpstreamReport> {
    let all = Vec::from_iter(
        ALL.lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .filter_map(Weak::upgrade),
    );
    let (mut reports, now) = (
        BTreeMap::<_, UpstreamReport>::new(),
        millis(clock::precise_now()),
    );
    for state in &all {
        let report = reports.entry(&state.name).or_default();
        let checker = state
            .checker
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .upgrade();
        report.name.clone_from(&state.name);
        report.failures += state.failures.load(Relaxed);
        report.cause = report.cause.take().or_else(|| checker?.cause());
        report.state = match report.cause {
            Some(_) => "down",
            None if state.rests_until.load(Relaxed) > now || report.state == "resting" => "resting",
            None => "up",
        }
        .into();
    }
    reports.into_values().collect()
}
