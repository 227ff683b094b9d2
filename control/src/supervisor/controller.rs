//! How other threads reach the main one.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use reactor_server::host::{Host, ProcessCounters};
use rustix::event::{EventfdFlags, eventfd};
use serde_json::{Value, json};

use crate::process::systemd::Notifier;
use crate::socket::{Reply, Request};

pub(super) enum Event {
    Request(Request, Sender<Reply>),
    /// A monitor has taken a sample.
    Monitored,
    /// The workers cannot go on, for this reason.
    Failed(String),
}

/// The main thread's events. Its descriptor is readable while one waits.
pub(super) struct Inbox {
    events: Receiver<Event>,
    pub(super) mailer: Mailer,
}

#[derive(Clone)]
pub(super) struct Mailer {
    events: Sender<Event>,
    waiting: Arc<OwnedFd>,
}

impl Inbox {
    pub(super) fn new() -> io::Result<Self> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK | EventfdFlags::SEMAPHORE;
        let (sender, events) = mpsc::channel();
        Ok(Self {
            events,
            mailer: Mailer {
                events: sender,
                waiting: Arc::new(eventfd(0, flags)?),
            },
        })
    }

    pub(super) fn next(&self) -> Option<Event> {
        rustix::io::read(self, &mut [0; 8]).ok()?;
        self.events.try_recv().ok()
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.mailer.waiting.as_fd()
    }
}

impl Mailer {
    pub(super) fn send(&self, event: Event) {
        if self.events.send(event).is_ok() {
            _ = rustix::io::write(&self.waiting, &1u64.to_ne_bytes());
        }
    }
}

/// Serves requests from the control socket, the console and the file watcher.
#[derive(Clone)]
pub(super) struct Controller {
    host: Arc<Host>,
    mailer: Mailer,
    counters: Arc<ProcessCounters>,
    draining: Arc<AtomicBool>,
    retired: Arc<AtomicBool>,
    /// The upgrades since the server was started.
    pub(super) generation: u64,
}

impl Controller {
    pub(super) fn new(
        host: Arc<Host>,
        mailer: Mailer,
        counters: Arc<ProcessCounters>,
        generation: u64,
    ) -> Self {
        Self {
            host,
            mailer,
            counters,
            draining: Arc::default(),
            retired: Arc::default(),
            generation,
        }
    }

    /// Status is answered on the asking thread, so it works while the main one is busy.
    pub(super) fn ask(&self, request: Request) -> Reply {
        match request {
            _ if self.is_retired() => Reply::Moved,
            Request::Status => Reply::Status {
                status: self.status(),
            },
            Request::Sample => {
                self.mailer.send(Event::Monitored);
                Reply::Status {
                    status: self.status(),
                }
            }
            _ => {
                let (reply_to, reply) = mpsc::channel();
                self.mailer.send(Event::Request(request, reply_to));
                let unheard = || {
                    if self.is_retired() {
                        Reply::Moved
                    } else {
                        Reply::refused("the server is stopping")
                    }
                };
                reply.recv().unwrap_or_else(|_| unheard())
            }
        }
    }

    /// From now on a successor speaks for the server.
    pub(super) fn retire(&self) {
        self.retired.store(true, Ordering::Release);
    }

    /// Workers end one by one in a drain, and the service manager no longer expects to hear of them.
    pub(super) fn end_watchdog(&self) {
        self.draining.store(true, Ordering::Release);
    }

    /// Tells the service manager that all is well, for as long as every worker answers.
    pub(super) fn feed_watchdog(&self, notifier: &Notifier, period: Duration) {
        let mut answered = true;
        loop {
            let answered_before = std::mem::replace(&mut answered, self.host.ping(period / 2));
            if self.draining.load(Ordering::Acquire) {
                return;
            }
            if answered {
                notifier.watchdog();
            } else if answered_before {
                tracing::warn!("a worker does not answer, so the watchdog is not fed");
            }
            std::thread::sleep(if answered { period / 3 } else { period / 20 });
        }
    }

    fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Acquire)
    }

    fn status(&self) -> Value {
        let counters = &self.counters;
        let mut status = json!({
            "running": true,
            "pid": std::process::id(),
            "version": env!("CARGO_PKG_VERSION"),
            "generation": self.generation,
            "reloads_ok": counters.reloads_ok.load(Ordering::Relaxed),
            "reloads_failed": counters.reloads_failed.load(Ordering::Relaxed),
            "dropped_log_lines": counters.dropped_log_lines.load(Ordering::Relaxed),
        });
        if let (Some(status), Value::Object(report)) =
            (status.as_object_mut(), json!(self.host.report()))
        {
            status.extend(report);
        }
        status
    }
}
