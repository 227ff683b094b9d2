//! The old process's side of an upgrade.

use std::convert::Infallible;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use reactor_server::host::Drain;
use rustix::process::{Pid, getpid};

use super::elders::{Elders, Heir};
use super::handover::{Handover, Outcome, Ready, State, Verdict};
use super::{Phase, Supervisor, answer};
use crate::failure::{Context, Result, fail};
use crate::process::is_readable;
use crate::process::successor::Successor;
use crate::product;
use crate::socket::{self, Reply, Request};

/// How long a successor may take to serve.
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// A successor that is starting.
pub(super) struct Upgrade {
    child: Successor,
    channel: UnixStream,
    deadline: Instant,
    reply_to: Option<Sender<Reply>>,
    /// Orders that came meanwhile. They are for whichever process remains.
    deferred: Vec<(Request, Option<Sender<Reply>>)>,
}

impl Supervisor<'_> {
    pub(super) fn begin_upgrade(&mut self, reply_to: Option<Sender<Reply>>) {
        match self.start_successor() {
            Ok((child, channel)) => {
                tracing::info!(
                    "upgrading: started {} as PID {}",
                    self.program.0.display(),
                    child.pid
                );
                let deadline = Instant::now() + START_TIMEOUT;
                self.phase = Phase::Upgrading(Upgrade {
                    child,
                    channel,
                    deadline,
                    reply_to,
                    deferred: Vec::new(),
                });
            }
            Err(failure) => refuse(reply_to, &failure.0),
        }
    }

    pub(super) fn upgrade_drain_sec(&self) -> u64 {
        let config = &self.config;
        (config.upgrade_drain_timeout_sec).unwrap_or(config.shutdown_drain_timeout_sec)
    }

    fn start_successor(&self) -> Result<(Successor, UnixStream)> {
        if getpid().is_init() {
            fail!(
                "the server is PID 1, whose exit would end the container; replace the container instead"
            );
        }
        if self.interactive {
            fail!("a server with a console cannot hand its terminal over");
        }
        let Some(claim) = self.claim.as_ref() else {
            fail!("another process has taken over")
        };
        let (ours, theirs) = UnixStream::pair().cannot("create a channel to the new process")?;
        ours.set_read_timeout(Some(Duration::from_secs(5)))
            .cannot("set up that channel")?;
        let listeners = self.host.listener_fds().cannot("copy the listeners")?;
        let quic = self.host.quic_handover().cannot("copy the UDP sockets")?;
        let Ok(numbers) = quic.try_map(|fd| Ok::<_, Infallible>(fd.as_raw_fd()));
        let handover = Handover {
            quic: numbers,
            channel: theirs.as_raw_fd(),
            claim: claim.share(),
            listeners: listeners.iter().map(AsRawFd::as_raw_fd).collect(),
            elders: self.elders.share(),
            state: State {
                generation: self.controller.generation + 1,
                activated: self.activated,
                own_addresses: self.host.own_addresses(),
                paused: self.paused,
                file_required: self.source.file_required,
                daemon_base: self.source.daemon_base.clone().map(Into::into),
            },
        };
        let child = self
            .program
            .spawn(&handover)
            .cannot(format_args!("start {}", self.program.0.display()))?;
        Ok((child, ours))
    }

    pub(super) fn advance_upgrade(&mut self) {
        let Phase::Upgrading(mut upgrade) = std::mem::replace(&mut self.phase, Phase::Serving)
        else {
            return;
        };
        let handed_over = match upgrade.poll() {
            Ok(None) => return self.phase = Phase::Upgrading(upgrade),
            Ok(Some(ready)) => self.hand_over(&mut upgrade, &ready).map(|()| ready),
            Err(failure) => Err(failure),
        };
        match handed_over {
            Ok(Ready {
                pid,
                warnings,
                drain_timeout_sec,
            }) => {
                self.heir = drain_timeout_sec.map(|_| Heir(upgrade.channel));
                let message = format!(
                    "Upgraded {} (PID {} to PID {pid})",
                    product::name(),
                    getpid()
                );
                answer(upgrade.reply_to, Reply::Done { message, warnings });
                self.replay(upgrade.deferred);
            }
            Err(failure) => self.abandon_upgrade(upgrade, &failure.0),
        }
    }

    fn hand_over(&mut self, upgrade: &mut Upgrade, ready: &Ready) -> Result {
        let Some(successor) = Pid::from_raw(ready.pid.max(0)) else {
            fail!("the new process gave no PID")
        };
        let Some(claim) = self.claim.as_mut() else {
            fail!("another process has taken over")
        };
        claim.assign(successor)?;
        upgrade.child.release();
        // The service manager listens only to the main process, so this one has to say it.
        self.notifier.main_pid(successor);
        let reload = upgrade.deferred.iter().any(|(_, client)| client.is_none());
        if let Err(error) = socket::send(&upgrade.channel, &Verdict::TakeOver { reload }) {
            self.notifier.main_pid(getpid());
            claim.assign(getpid())?;
            fail!("the new process ended just after it had started: {error}");
        }
        self.controller.retire();
        if let Some(socket) = &mut self.socket {
            socket.stop_accepting();
        }
        // Should the successor die, this process's share of the lock must not bar a fresh start.
        *self.claim = None;
        self.elders = Elders::default();
        let seconds = (ready.drain_timeout_sec).unwrap_or(self.upgrade_drain_sec());
        tracing::info!("PID {successor} has taken over; draining for up to {seconds} s");
        self.drain(Drain::Handover, Duration::from_secs(seconds));
        Ok(())
    }

    pub(super) fn abandon_upgrade(&mut self, mut upgrade: Upgrade, reason: &str) {
        // The child may be a script whose own child would take silence for this process's death.
        _ = socket::send(&upgrade.channel, &Verdict::Leave);
        upgrade.child.kill();
        refuse(upgrade.reply_to, reason);
        self.replay(upgrade.deferred);
    }

    fn replay(&mut self, deferred: Vec<(Request, Option<Sender<Reply>>)>) {
        for (request, reply_to) in deferred {
            self.on_request(request, reply_to);
        }
    }
}

impl Upgrade {
    pub(super) fn defer(&mut self, request: Request, reply_to: Option<Sender<Reply>>) {
        // Clients are few, and any number of SIGHUPs count as one.
        if reply_to.is_some() || self.deferred.iter().all(|(_, client)| client.is_some()) {
            self.deferred.push((request, reply_to));
        }
    }

    /// The successor's report, once it serves.
    fn poll(&mut self) -> Result<Option<Ready>> {
        let ended = self.child.try_wait().cannot("wait for the new process")?;
        let outcome = match is_readable(&self.channel) {
            true => socket::receive(&self.channel).cannot("hear from the new process")?,
            false => None,
        };
        match (outcome, ended) {
            (Some(Outcome::Failed { reason }), _) => fail!("{reason}"),
            (_, Some(status)) => fail!("the new process ended before it served ({status})"),
            (Some(Outcome::Ready(ready)), None) => Ok(Some(ready)),
            (None, None) if Instant::now() < self.deadline => Ok(None),
            (None, None) => fail!(
                "the new process did not serve within {} s",
                START_TIMEOUT.as_secs()
            ),
        }
    }
}

fn refuse(reply_to: Option<Sender<Reply>>, reason: &str) {
    reason
        .lines()
        .for_each(|line| tracing::error!("upgrade failed: {line}"));
    answer(
        reply_to,
        Reply::refused(format_args!("upgrade failed: {reason}")),
    );
}
