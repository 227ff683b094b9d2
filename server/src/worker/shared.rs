//! What the host and its workers share. None of it is touched by an ordinary request.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::listeners::Listener;
use super::memory::Memory;
use super::quic::Ports;
use super::spread::Spread;
use super::{App, Snapshot};
use crate::acme::CertificateReport;
use crate::connection::access_log::AccessLogSink;
use crate::drain::Drain;
use crate::io::Backend;
use crate::stats::{Counters, Live};
use crate::web::proxy::{UpstreamReport, upstream_reports};

pub(super) struct Shared {
    pub(super) app: App,
    pub(super) health: bool,
    pub(super) stats: bool,
    pub(super) access_log: AccessLogSink,
    pub(super) on_failure: Arc<dyn Fn(String) + Send + Sync>,
    pub(super) process: Arc<ProcessCounters>,
    pub(super) started: Instant,
    pub(super) memory: Memory,
    pub(super) addresses: Vec<String>,
    /// Those of `addresses` that systemd did not pass.
    pub(super) own_addresses: Vec<String>,
    /// The first listener's address, if it has one.
    pub(super) local_addr: Option<std::net::SocketAddr>,
    /// The port of the first ordinary listener with TLS.
    pub(super) tls_port: Option<u16>,
    /// Each worker's CPU and counters.
    pub(super) workers: Vec<(Option<usize>, Arc<Live>)>,
    pub(super) measure_latency: AtomicBool,
    /// Open connections in the whole process, for `max_connections`.
    pub(super) connections: OwnLine<AtomicUsize>,
    pub(super) spread: Spread,
    /// Alive for as long as a worker or the state has it.
    pub(super) quic: Weak<Ports>,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct OwnLine<T>(pub(super) T);

/// What a worker needs to know when it starts, or starts again.
pub(super) struct State {
    pub(super) snapshot: Snapshot,
    /// Emptied by a drain, so that the sockets close when the workers let go of them.
    pub(super) listeners: Vec<Listener>,
    pub(super) quic: Option<Arc<Ports>>,
    /// Each worker's, once it has started. A limit may be reached between one worker and the next.
    pub(super) backends: Vec<Option<Backend>>,
    pub(super) is_paused: bool,
    pub(super) is_unready: bool,
    pub(super) runs_jobs: bool,
    /// The first worker's jobs that run once and have ended, by number.
    pub(super) jobs_done: Vec<usize>,
    pub(super) drain: Option<Drain>,
}

impl Shared {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn report(&self) -> Report {
        let state = self.state();
        let worker = |(index, (cpu, live)): (usize, &(Option<usize>, Arc<Live>))| WorkerReport {
            index,
            cpu: *cpu,
            backend: state.backends[index].map_or("", Backend::name).into(),
            counters: live.read(),
        };
        Report {
            phase: state.phase(),
            addresses: self.addresses.clone(),
            backend: state.backend(),
            uptime_seconds: self.started.elapsed().as_secs(),
            workers: self.workers.iter().enumerate().map(worker).collect(),
            upstreams: upstream_reports(),
            certificates: state
                .snapshot
                .acme()
                .map(|it| it.reports())
                .unwrap_or_default(),
        }
    }

    pub(super) fn measures_latency(&self) -> bool {
        self.measure_latency.load(Relaxed)
    }
}

impl State {
    /// The workers' back end, or how many have each if they differ.
    pub(super) fn backend(&self) -> String {
        let names = self.backends.iter().flatten().map(|it| it.name());
        let (rings, others): (Vec<_>, Vec<_>) = names.partition(|&name| name == "io_uring");
        match (&rings[..], &others[..]) {
            ([ring, ..], [other, ..]) => {
                format!("{ring} ({}) and {other} ({})", rings.len(), others.len())
            }
            ([name, ..], []) | ([], [name, ..]) => (*name).into(),
            ([], []) => String::new(),
        }
    }

    pub(super) fn phase(&self) -> Phase {
        if self.drain.is_some() || self.is_unready {
            Phase::Draining
        } else if self.is_paused {
            Phase::Paused
        } else {
            Phase::Serving
        }
    }
}

/// What the process counts for /metrics.
#[derive(Debug, Default)]
pub struct ProcessCounters {
    /// Log lines that had to be dropped.
    pub dropped_log_lines: AtomicU64,
    /// Reloads that were applied.
    pub reloads_ok: AtomicU64,
    /// Reloads that were refused.
    pub reloads_failed: AtomicU64,
}

/// Where a running server is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Accepting and serving.
    Serving,
    /// Serving the connections that it has, and accepting none.
    Paused,
    /// Shutting down.
    Draining,
}

impl std::fmt::Display for Phase {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Serving => "serving",
            Self::Paused => "paused",
            Self::Draining => "draining",
        })
    }
}

/// The state of a running server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Where it is in its life.
    pub phase: Phase,
    /// Its listeners' addresses.
    pub addresses: Vec<String>,
    /// `io_uring` or `epoll`, or such as `io_uring (3) and epoll (1)` if the workers differ.
    pub backend: String,
    /// The time since it started.
    pub uptime_seconds: u64,
    /// Its workers.
    pub workers: Vec<WorkerReport>,
    /// The servers that its proxies pass requests to.
    #[serde(default)]
    pub upstreams: Vec<UpstreamReport>,
    /// The certificates that it orders by itself.
    #[serde(default)]
    pub certificates: Vec<CertificateReport>,
}

impl Report {
    /// The counters of all workers, added up.
    pub fn totals(&self) -> Counters {
        Counters::sum(self.workers.iter().map(|worker| &worker.counters))
    }
}

/// The state of one worker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerReport {
    /// Its number, from 0.
    pub index: usize,
    /// The CPU that it was given.
    pub cpu: Option<usize>,
    /// `io_uring` or `epoll`.
    #[serde(default)]
    pub backend: String,
    /// Its counters.
    pub counters: Counters,
}
