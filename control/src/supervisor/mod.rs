//! The main thread of a running server: it takes signals and orders, one at a time.

mod console;
mod controller;
mod elders;
mod handover;
mod reload;
mod start;
mod upgrade;
mod watch;

use std::os::fd::AsFd;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use reactor_server::config::Config;
use reactor_server::host::{Drain, Host, ProcessCounters};

use crate::logging::Logs;
use crate::process::await_readable;
use crate::process::claim::Claim;
use crate::process::signals::Signals;
use crate::process::systemd::Notifier;
use crate::settings::Source;
use crate::socket::server::SocketServer;
use crate::socket::{Reply, Request};
use controller::{Controller, Event, Inbox};
use elders::{Elders, Heir, News, Word};
use handover::Program;
pub(crate) use start::start;
use upgrade::Upgrade;
use watch::Watcher;

/// Workers keep the drain's deadline themselves. One that is this late is stuck in a handler.
const DRAIN_MARGIN: Duration = Duration::from_secs(2);
/// How often the end of a drain or of a successor is looked for.
const TICK: Duration = Duration::from_millis(10);
/// The same in a process that has handed over, whose drain may last for hours.
const ELDER_TICK: Duration = Duration::from_millis(100);
/// What an elder's requests get when the server has crashed. A service manager starts it again only
/// when all of its processes have gone, and the site is down until then.
const ORPHAN_LIMIT: Duration = Duration::from_millis(500);
/// How long latency is measured after a monitor last asked.
const MONITOR_LEASE: Duration = Duration::from_secs(5);

/// Where the process is in its life.
enum Phase {
    Serving,
    /// Serving, while a successor starts.
    Upgrading(Upgrade),
    /// Serving with /ready at 503, so that load balancers look elsewhere.
    Leaving {
        until: Instant,
    },
    /// Finishing the running requests, to stop or after a successor took over.
    Draining {
        deadline: Instant,
    },
}

/// What SIGHUP means to this process.
#[derive(Clone, Copy)]
enum Hangup {
    Reload,
    Stop,
    Ignore,
}

struct Supervisor<'a> {
    phase: Phase,
    host: Arc<Host>,
    /// The settings in force.
    config: Config,
    source: Source,
    logs: &'a mut Logs,
    /// None once a successor has it.
    claim: &'a mut Option<Claim>,
    signals: Signals,
    hangup: Hangup,
    inbox: Inbox,
    controller: Controller,
    socket: Option<SocketServer>,
    notifier: Arc<Notifier>,
    counters: Arc<ProcessCounters>,
    watcher: Option<Watcher>,
    program: Program,
    /// Whether the listeners came from the service manager.
    activated: bool,
    interactive: bool,
    paused: bool,
    /// Earlier processes that still drain, for as long as this one answers for them.
    elders: Elders,
    /// The line to whoever serves, once this process is an elder itself.
    heir: Option<Heir>,
    monitored_until: Option<Instant>,
    exit_code: ExitCode,
}

impl Supervisor<'_> {
    /// Returns when the drain is over.
    fn run(&mut self) {
        loop {
            // Signals come first, so that a stop is not outrun by an upgrade.
            while let Some(signal) = self.signals.next() {
                self.on_signal(signal);
            }
            if let Some(event) = self.inbox.next() {
                self.on_event(event);
            }
            if let Some(news) = self.heir.as_ref().and_then(Heir::news) {
                self.on_news(news);
            }
            if self.advance() {
                return;
            }
            let timeout = match self.phase {
                Phase::Serving => self.monitored_until.map(|_| MONITOR_LEASE),
                _ if self.claim.is_none() => Some(ELDER_TICK),
                _ => Some(TICK),
            };
            let mut sources = vec![self.signals.as_fd(), self.inbox.as_fd()];
            sources.extend(self.elders.lines());
            sources.extend(self.heir.as_ref().map(|heir| heir.0.as_fd()));
            await_readable(&sources, timeout);
        }
    }

    /// Makes the moves that time or another process calls for. True when it is time to exit.
    fn advance(&mut self) -> bool {
        let now = Instant::now();
        if self
            .monitored_until
            .take_if(|until| now >= *until)
            .is_some()
        {
            self.host.measure_latency(false);
        }
        let has_elders = self.elders.remain();
        match self.phase {
            Phase::Upgrading(_) => self.advance_upgrade(),
            Phase::Leaving { until } if now >= until => self.drain_to_stop(self.stop_limit()),
            Phase::Draining { .. } if !has_elders && self.host.wait(Duration::ZERO) => return true,
            Phase::Draining { deadline } if now >= deadline + DRAIN_MARGIN => {
                let who = if has_elders {
                    "an earlier process"
                } else {
                    "a worker"
                };
                tracing::error!("{who} is stuck past the drain's deadline; exiting without it");
                return true;
            }
            Phase::Draining { deadline } if now >= deadline => self.elders.tell(Word::Abort),
            _ => {}
        }
        false
    }

    fn on_signal(&mut self, signal: Signal) {
        match (signal, self.hangup, &self.phase) {
            (Signal::SIGUSR1, ..) => {
                self.reopen_logs();
                tracing::info!("received SIGUSR1; the logs were reopened");
            }
            (Signal::SIGHUP, Hangup::Ignore, _) => {
                tracing::info!("SIGHUP is ignored under nohup; use `reload --wait`")
            }
            (Signal::SIGHUP, Hangup::Reload, _) => self.on_request(Request::Reload, None),
            (Signal::SIGINT, _, Phase::Leaving { .. } | Phase::Draining { .. }) => self.abort(),
            _ => self.stop(&format!("received {signal}")),
        }
    }

    fn on_news(&mut self, news: News) {
        match news {
            News::Word(Word::ReopenLogs) => self.logs.reopen(),
            News::Word(Word::Stop) => self.drain(Drain::Handover, self.stop_limit()),
            News::Word(Word::Abort) => self.drain(Drain::Handover, Duration::ZERO),
            News::Gone => {
                self.heir = None;
                self.host.abandon_quic();
                let limit = match self.notifier.is_present() {
                    true => ORPHAN_LIMIT,
                    false => self.stop_limit(),
                };
                tracing::warn!("the process that took over has gone; ending within {limit:?}");
                self.drain(Drain::Handover, limit);
            }
        }
    }

    fn reopen_logs(&self) {
        self.elders.tell(Word::ReopenLogs);
        self.logs.reopen();
    }

    fn on_event(&mut self, event: Event) {
        match event {
            Event::Request(request, reply_to) => self.on_request(request, Some(reply_to)),
            Event::Monitored => {
                if self
                    .monitored_until
                    .replace(Instant::now() + MONITOR_LEASE)
                    .is_none()
                {
                    self.host.measure_latency(true);
                }
            }
            Event::Failed(reason) => {
                tracing::error!(critical = true, "{reason}");
                self.exit_code = ExitCode::FAILURE;
                self.stop("the workers cannot go on");
            }
        }
    }

    fn on_request(&mut self, request: Request, reply_to: Option<Sender<Reply>>) {
        let reply = match (request, &mut self.phase) {
            (Request::Status | Request::Sample, _) => self.controller.ask(request),
            (_, Phase::Leaving { .. } | Phase::Draining { .. }) => self.decline(request),
            (Request::Stop, _) => {
                self.stop("asked to stop");
                Reply::done("Stopping")
            }
            (Request::Upgrade, Phase::Upgrading(_)) => {
                Reply::refused("an upgrade is already under way")
            }
            (_, Phase::Upgrading(upgrade)) => return upgrade.defer(request, reply_to),
            (Request::Upgrade, _) => return self.begin_upgrade(reply_to),
            (Request::Reload, _) => self.reload(),
            (Request::Pause, _) => self.set_paused(true),
            (Request::Resume, _) => self.set_paused(false),
        };
        answer(reply_to, reply);
    }

    /// Turns an order down on the way out. Logrotate is still served, since lines still come.
    fn decline(&self, request: Request) -> Reply {
        if request == Request::Reload {
            self.reopen_logs();
        }
        if self.claim.is_some() {
            Reply::refused("the server is stopping")
        } else {
            Reply::Moved
        }
    }

    fn set_paused(&mut self, paused: bool) -> Reply {
        let (change, message): (fn(&Host), _) = match paused {
            true => (
                Host::pause,
                "Paused: open connections are served, and new ones wait",
            ),
            false => (Host::resume, "Resumed: new connections are accepted"),
        };
        if std::mem::replace(&mut self.paused, paused) != paused {
            change(&self.host);
            tracing::info!("{}", message.to_lowercase());
            self.notifier.status(&self.status_line());
        }
        Reply::done(message)
    }

    fn stop(&mut self, cause: &str) {
        // A service manager signals every generation at once.
        if self.claim.is_none() {
            let delay = Duration::from_secs(self.config.shutdown_delay_sec);
            return self.drain(Drain::Handover, delay + self.stop_limit());
        }
        if matches!(self.phase, Phase::Leaving { .. } | Phase::Draining { .. }) {
            return;
        }
        tracing::info!("{cause}; stopping");
        let delay = Duration::from_secs(self.config.shutdown_delay_sec);
        self.notifier
            .stopping(delay + self.stop_limit() + 2 * DRAIN_MARGIN);
        self.host.set_unready();
        let leaving = Phase::Leaving {
            until: Instant::now() + delay,
        };
        if let Phase::Upgrading(upgrade) = std::mem::replace(&mut self.phase, leaving) {
            self.abandon_upgrade(upgrade, "the server was told to stop");
        }
    }

    /// Ends this process within `limit`, or by an earlier deadline that it already has.
    fn drain(&mut self, kind: Drain, limit: Duration) {
        self.controller.end_watchdog();
        self.host.drain(kind, limit);
        let deadline = match self.phase {
            Phase::Draining { deadline } => deadline.min(Instant::now() + limit),
            _ => Instant::now() + limit,
        };
        self.phase = Phase::Draining { deadline };
    }

    /// Ends every generation within `limit`.
    fn drain_to_stop(&mut self, limit: Duration) {
        self.elders.tell(Word::Stop);
        self.drain(Drain::Stop, limit);
    }

    fn abort(&mut self) {
        tracing::warn!("received SIGINT while stopping; closing the open connections now");
        self.drain_to_stop(Duration::ZERO);
    }

    fn stop_limit(&self) -> Duration {
        Duration::from_secs(self.config.shutdown_drain_timeout_sec)
    }

    /// What `systemctl status` shows.
    fn status_line(&self) -> String {
        let activity = if self.paused { "Paused" } else { "Serving" };
        format!("{activity} on {}", self.host.addresses().join(", "))
    }
}

/// A signal has no one to answer, and a client may have left.
fn answer(reply_to: Option<Sender<Reply>>, reply: Reply) {
    _ = reply_to.map(|client| client.send(reply));
}
