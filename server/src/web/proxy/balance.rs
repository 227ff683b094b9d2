//! Chooses an upstream: in turn, passing over those that have failed lately.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crate::client::Endpoint;
use crate::io::Tick;
use crate::net::Trust;

#[derive(Clone, Debug)]
pub(super) struct Upstream {
    pub(super) endpoint: Endpoint,
    /// In the workers' milliseconds. All of them read it, and only a change of health writes it.
    rests_until: Arc<AtomicU64>,
}

impl Upstream {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        let trust = Trust::default();
        let endpoint = match text.strip_prefix("unix:").map(Path::new) {
            Some(path) if !path.is_absolute() || socket2::SockAddr::unix(path).is_err() => {
                return Err("a socket's path must be absolute, and at most 107 bytes long");
            }
            Some(path) => Endpoint::parse("http://localhost", &trust)?.0.through(path),
            None if !text.contains("://") => {
                return Err("it must begin with http://, https:// or unix:");
            }
            None => match Endpoint::parse(text, &trust)? {
                (endpoint, "" | "/") => endpoint,
                _ => return Err("it must have no path, since the request's own is passed on"),
            },
        };
        let rests_until = Arc::default();
        Ok(Self {
            endpoint,
            rests_until,
        })
    }

    #[inline]
    pub(super) fn is_resting(&self) -> bool {
        let until = self.rests_until.load(Relaxed);
        until != 0 && until > millis(Tick::now())
    }

    pub(super) fn rest(&self, duration: Duration) {
        if !duration.is_zero() {
            (self.rests_until).store(millis(Tick::now().after(duration)), Relaxed);
        }
    }

    pub(super) fn end_rest(&self) {
        self.rests_until.store(0, Relaxed);
    }
}

fn millis(tick: Tick) -> u64 {
    tick.since(Tick::ZERO).as_millis() as u64
}

/// Whose turn it is. Each clone has its own, so that no two cores write to one; it is atomic only
/// so that the proxy can be handed to the workers.
#[derive(Debug, Default)]
pub(super) struct Cursor(AtomicUsize);

impl Cursor {
    /// The next upstream that has not been `tried`. One that rests is better than none.
    #[inline]
    pub(super) fn next(&self, upstreams: &[Upstream], tried: &[usize]) -> Option<usize> {
        let start = self.0.load(Relaxed);
        let in_turn = (start..upstreams.len()).chain(0..start);
        let mut untried = in_turn.filter(|index| !tried.contains(index));
        let awake = untried.clone().find(|&it| !upstreams[it].is_resting());
        let chosen = awake.or_else(|| untried.next())?;
        self.0.store(chosen + 1, Relaxed);
        Some(chosen)
    }
}

impl Clone for Cursor {
    fn clone(&self) -> Self {
        Self::default()
    }
}
