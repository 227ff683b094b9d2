//! Starts the workers, and sends them what the process decides.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_channel::mpsc::{UnboundedSender, unbounded};

use super::memory::Memory;
use super::seat::{Ack, Command, Seat};
use super::shared::{Shared, State};
use super::{App, Listeners, ProcessCounters, QuicHandover, Report, Snapshot, bind};
use crate::acme::Renewer;
use crate::connection::access_log::AccessLogSink;
use crate::courier;
use crate::drain::Drain;
use crate::setup_error::SetupError;

/// How long a worker may take to acknowledge. Only a handler that blocks its thread takes longer.
const ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// All that it takes to start the workers.
pub struct Launch {
    /// The settings.
    pub snapshot: Snapshot,
    /// The sockets to accept from.
    pub listeners: Listeners,
    /// The application.
    pub app: App,
    /// Whether to serve /health and /ready, without which there is no /stats either.
    pub health: bool,
    /// Whether to serve /stats.
    pub stats: bool,
    /// Whether to start as [`Host::pause`] leaves a server, as the successor of a paused one does.
    pub paused: bool,
    /// Where access-log lines go.
    pub access_log: AccessLogSink,
    /// Called when a worker has died too often to be restarted. The server should then stop.
    pub on_failure: Arc<dyn Fn(String) + Send + Sync>,
    /// What the process counts for /metrics.
    pub process: Arc<ProcessCounters>,
}

impl Launch {
    /// For a server inside another program, which logs through `tracing` alone.
    pub(super) fn embedded(snapshot: Snapshot, listeners: Listeners, app: App) -> Self {
        Self {
            snapshot,
            listeners,
            app,
            health: true,
            stats: true,
            paused: false,
            access_log: Arc::new(|lines, _| {
                for line in String::from_utf8_lossy(lines).lines() {
                    tracing::info!(target: "access", "{line}");
                }
            }),
            on_failure: Arc::new(drop),
            process: Arc::default(),
        }
    }

    /// Also gives the socket files that are ours to remove.
    pub(super) fn share(self, memory: Memory) -> (Arc<Shared>, Vec<PathBuf>) {
        let Listeners {
            all,
            quic,
            worker_count,
            unix_paths,
        } = self.listeners;
        self.snapshot.succeed(None);
        let keepalive = self.snapshot.config().tcp_keepalive_sec;
        all.iter().for_each(|it| it.keep_alive(keepalive));
        let cpus = core_affinity::get_core_ids().unwrap_or_default();
        let cpu = |index: usize| cpus.get(index % cpus.len().max(1)).map(|cpu| cpu.id);
        let shared = Arc::new(Shared {
            app: self.app,
            health: self.health,
            stats: self.health && self.stats,
            access_log: self.access_log,
            on_failure: self.on_failure,
            process: self.process,
            started: Instant::now(),
            memory,
            own_addresses: all
                .iter()
                .filter(|listener| !listener.is_activated)
                .map(|listener| listener.address.to_string())
                .collect(),
            addresses: all
                .iter()
                .map(|listener| listener.address.to_string())
                .collect(),
            local_addr: all.first().and_then(|listener| listener.tcp()),
            tls_port: (all
                .iter()
                .filter(|it| it.options.tls && !it.options.private))
            .find_map(|it| Some(it.tcp()?.port())),
            workers: (0..worker_count)
                .map(|index| (cpu(index), Arc::default()))
                .collect(),
            spread: super::spread::Spread::new(worker_count),
            quic: quic.as_ref().map(Arc::downgrade).unwrap_or_default(),
            measure_latency: AtomicBool::new(false),
            connections: Default::default(),
            state: Mutex::new(State {
                snapshot: self.snapshot,
                listeners: all,
                quic,
                backends: vec![None; worker_count],
                is_paused: self.paused,
                is_unready: false,
                runs_jobs: false,
                jobs_done: Vec::new(),
                drain: None,
            }),
        });
        (shared, unix_paths)
    }

    /// Returns once every worker serves. The workers inherit the caller's signal mask.
    pub fn start(self) -> Result<Host, SetupError> {
        let worker_count = self.listeners.worker_count;
        let (shared, unix_paths) = self.share(Memory::prepare(worker_count));
        courier::start_all();
        let (running, ended) = mpsc::channel();
        let mut host = Host {
            shared,
            inboxes: Vec::new(),
            ended: Mutex::new(ended),
            reloading: Mutex::new(()),
            renewer: Renewer::default(),
            unix_paths,
        };
        let (started, results) = mpsc::channel();
        for index in 0..worker_count {
            let (sender, inbox) = unbounded();
            host.inboxes.push(sender);
            let seat = Arc::new(Seat {
                index,
                shared: host.shared.clone(),
                inbox: Mutex::new(inbox),
                _running: running.clone(),
            });
            let filled = seat.fill(Some(started.clone()), Default::default());
            filled.map_err(|error| SetupError::new(format!("cannot start a thread: {error}")))?;
        }
        drop(started);
        results.iter().collect::<Result<(), _>>()?;
        // The application may have made some on the workers.
        courier::start_all();
        host.announce();
        Ok(host)
    }
}

/// A running server. Dropping it stops the workers without a drain.
pub struct Host {
    shared: Arc<Shared>,
    inboxes: Vec<UnboundedSender<(Command, Ack)>>,
    /// Disconnects when the last worker has ended.
    ended: Mutex<mpsc::Receiver<()>>,
    reloading: Mutex<()>,
    renewer: Renewer,
    unix_paths: Vec<PathBuf>,
}

impl Host {
    /// Gives every worker the new settings, or none of them. Open connections live on. Settings
    /// that need a restart must be as they were.
    pub fn reload(&self, snapshot: Snapshot) -> Result<(), SetupError> {
        let _one_at_a_time = self.reloading.lock();
        snapshot.succeed(Some(&self.shared.state().snapshot));
        if let Err(error) = self.ask(Command::Prepare(snapshot.clone()), ACK_TIMEOUT) {
            self.tell(Command::Discard);
            return Err(error);
        }
        let keepalive = snapshot.config().tcp_keepalive_sec;
        (self.shared.state().listeners.iter()).for_each(|it| it.keep_alive(keepalive));
        self.shared.state().snapshot = snapshot;
        // From here there is no way back. A worker that is late still finds the message.
        if let Err(error) = self.ask(Command::Commit, ACK_TIMEOUT) {
            tracing::warn!("the reload is not in force everywhere yet: {error}");
        }
        courier::start_all();
        self.renew_certificates();
        Ok(())
    }

    /// Lets the application's jobs and QUIC begin, now that this process is the one that serves.
    pub fn start_jobs(&self) {
        self.shared.quic.upgrade().inspect(|it| it.take_over());
        self.shared.state().runs_jobs = true;
        self.tell(Command::Refresh);
        self.renew_certificates();
    }

    /// Only the process that serves may order, since only it is sure to get the challenges.
    fn renew_certificates(&self) {
        let state = self.shared.state();
        let (is_serving, acme) = (
            state.runs_jobs && state.drain.is_none(),
            state.snapshot.acme().cloned(),
        );
        drop(state);
        if is_serving {
            self.renewer.keep(acme);
        }
    }

    /// Stops accepting. New connections wait in the kernel's queue, and open ones are served.
    pub fn pause(&self) {
        self.shared.state().is_paused = true;
        self.ping(ACK_TIMEOUT);
    }

    /// Undoes [`Host::pause`].
    pub fn resume(&self) {
        self.shared.state().is_paused = false;
        self.ping(ACK_TIMEOUT);
    }

    /// Whether every worker answers within `timeout`.
    pub fn ping(&self, timeout: Duration) -> bool {
        self.ask(Command::Refresh, timeout).is_ok()
    }

    /// Fills the latency histogram even while metrics are off.
    pub fn measure_latency(&self, on: bool) {
        if self.shared.measure_latency.swap(on, Relaxed) != on {
            self.tell(Command::Refresh);
        }
    }

    /// Turns /ready to 503 ahead of a drain.
    pub fn set_unready(&self) {
        self.shared.state().is_unready = true;
    }

    /// Closes our copies of the listeners and starts the drain. The workers end when their last
    /// connection has, or after `limit`. A further call can only bring that forward.
    pub fn drain(&self, reason: Drain, limit: Duration) {
        self.renewer.stop(reason);
        let mut state = self.shared.state();
        if state.drain.is_none() {
            state.drain = Some(reason);
            state.listeners.clear();
            state.quic = None;
            for path in self.unix_paths.iter().filter(|_| reason == Drain::Stop) {
                let _ = std::fs::remove_file(path);
            }
        }
        self.tell(Command::Drain(reason, limit));
    }

    /// Closes every connection now.
    pub fn abort(&self) {
        self.tell(Command::Abort);
    }

    /// Waits up to `timeout`, and says whether every worker has ended.
    pub fn wait(&self, timeout: Duration) -> bool {
        let ended = self.ended.lock().unwrap_or_else(PoisonError::into_inner);
        let has_ended = ended.recv_timeout(timeout) == Err(RecvTimeoutError::Disconnected);
        if has_ended && self.shared.state().drain == Some(Drain::Handover) {
            // The other process may not have taken over every listener.
            for path in &self.unix_paths {
                let _ = bind::remove_if_dead(path);
            }
        }
        has_ended
    }

    /// The listeners' addresses, with the ports that they really have.
    pub fn addresses(&self) -> Vec<String> {
        self.shared.addresses.clone()
    }

    /// The addresses of the listeners that systemd did not pass, for a successor.
    pub fn own_addresses(&self) -> Vec<String> {
        self.shared.own_addresses.clone()
    }

    /// Copies of every listening socket, for a successor.
    pub fn listener_fds(&self) -> std::io::Result<Vec<OwnedFd>> {
        let state = self.shared.state();
        let sockets = state
            .listeners
            .iter()
            .flat_map(|listener| &listener.sockets);
        sockets
            .map(|socket| Ok(socket.try_clone()?.into()))
            .collect()
    }

    /// The same for HTTP/3.
    pub fn quic_handover(&self) -> std::io::Result<QuicHandover> {
        self.shared
            .quic
            .upgrade()
            .map_or_else(|| Ok(QuicHandover::default()), |it| it.hand_over())
    }

    /// Closes the QUIC connections of a drain. Their datagrams came by way of a successor that has
    /// gone, and their sockets would keep the server from starting again.
    pub fn abandon_quic(&self) {
        self.shared.quic.upgrade().inspect(|it| it.abandon());
    }

    /// The phase and the counters, read without the workers' help.
    pub fn report(&self) -> Report {
        self.shared.report()
    }

    pub(super) fn shared(&self) -> &Shared {
        &self.shared
    }

    fn announce(&self) {
        let state = self.shared.state();
        self.shared.memory.announce(state.snapshot.config());
        for listener in &state.listeners {
            let (address, options) = (&listener.address, listener.options);
            let scheme = match listener.tcp() {
                Some(_) if options.tls => "https://",
                Some(_) => "http://",
                None => "",
            };
            let private = if options.private { " (private)" } else { "" };
            let quic = options.quic_port.map_or("", |_| " (with HTTP/3)");
            tracing::info!("listening on {scheme}{address}{private}{quic}");
        }
        tracing::info!(
            "serving with {} workers on {}",
            self.inboxes.len(),
            state.backend()
        );
    }

    fn tell(&self, command: Command) -> mpsc::Receiver<Result<(), SetupError>> {
        let (ack, answers) = mpsc::channel();
        for inbox in &self.inboxes {
            let _ = inbox.unbounded_send((command.clone(), ack.clone()));
        }
        answers
    }

    fn ask(&self, command: Command, timeout: Duration) -> Result<(), SetupError> {
        let (answers, start) = (self.tell(command), Instant::now());
        self.inboxes.iter().try_for_each(|_| {
            let answer = answers.recv_timeout(timeout.saturating_sub(start.elapsed()));
            answer.map_err(|error| match error {
                RecvTimeoutError::Timeout => SetupError::new(format!(
                    "a worker did not answer within {timeout:?}; a handler may be blocking it"
                )),
                RecvTimeoutError::Disconnected => SetupError::new("a worker has stopped"),
            })?
        })
    }
}
