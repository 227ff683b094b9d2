//! A worker's task for QUIC: it reads its sockets and its inlet, and admits new connections.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::net::{self, RecvFlags};

use super::Ports;
use super::relay::{Outgoing, Record};
use crate::config::{Config, Http3};
use crate::connection::{Options, http3, service};
use crate::drain;
use crate::io::udp::{self, Datagram, Reader};
use crate::io::{Tick, Timer, Watch, spawn_detached};
use crate::quic::ids::{Destination, Issuer};
use crate::quic::{Endpoint, Verdict};
use crate::stats;
use crate::worker::accept::Connections;

/// Messages taken from the inlet in one go before other tasks have their turn.
const MESSAGES_PER_POLL: usize = 64;
/// How often a draining worker looks whether it is still needed.
const DRAIN_TICK: Duration = Duration::from_millis(20);
/// How long a drain waits for the answer to a Retry, which no successor could check.
const RETRY_GRACE: Duration = Duration::from_secs(2);

struct Station {
    admission: Admission,
    worker: usize,
    inlet: Watch,
    /// By port. Emptied when a successor reads in our place.
    readers: Vec<Vec<Reader>>,
    room: Box<[u8]>,
    outgoing: Outgoing,
    timer: Timer,
}

struct Admission {
    ports: Arc<Ports>,
    /// By port.
    endpoints: Vec<Rc<Endpoint>>,
    connections: Rc<Connections>,
    /// Each handshake under way has a clone.
    handshakes: Rc<()>,
    retried_at: Cell<Option<Tick>>,
}

impl Ports {
    /// Starts this worker's task, which a drain waits for.
    pub(in crate::worker) fn serve(
        self: Arc<Self>,
        worker: usize,
        connections: Rc<Connections>,
    ) -> io::Result<()> {
        let (workers, mut endpoints, mut readers) = (self.inlets.len(), Vec::new(), Vec::new());
        let issuer = Issuer {
            process: self.processes[0].tag,
            worker,
            workers,
        };
        for sockets in self.all.iter().map(|it| &it.sockets) {
            endpoints.push(Endpoint::new(
                sockets[worker % sockets.len()].clone(),
                issuer,
                self.census.clone(),
            ));
            let own = sockets.iter().skip(worker).step_by(workers).cloned();
            readers.push(own.map(Reader::new).collect::<io::Result<_>>()?);
        }
        let mut station = Station {
            inlet: Watch::new(self.inlets[worker].try_clone()?)?,
            admission: Admission {
                ports: self,
                endpoints,
                connections,
                handshakes: Rc::default(),
                retried_at: Cell::new(None),
            },
            worker,
            readers,
            room: udp::receive_room(),
            outgoing: Outgoing::default(),
            timer: Timer::default(),
        };
        let hold = drain::hold_drain();
        spawn_detached(async move {
            poll_fn(|cx| station.poll(cx)).await;
            drop(hold);
        });
        Ok(())
    }
}

impl Station {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let service = service::current();
        if let Some(settings) = &service.quic {
            self.admission
                .endpoints
                .iter()
                .for_each(|it| it.configure(settings));
        }
        // A panic costs the datagrams at hand, and not every connection of the worker.
        let read = catch_unwind(AssertUnwindSafe(|| {
            self.read_inlet(cx, &service.config);
            self.read_sockets(cx, &service.config);
        }));
        if read.is_err() {
            self.inlet.presume_readable();
            self.readers
                .iter()
                .flatten()
                .for_each(Reader::presume_readable);
            cx.waker().wake_by_ref();
        }
        if !drain::is_draining() {
            return Poll::Pending;
        }
        if self.admission.ports.is_abandoned.load(Relaxed) {
            self.admission.endpoints.iter().for_each(|it| it.abandon());
        } else if self.is_needed() {
            return self.timer.poll_until(cx, Tick::now().after(DRAIN_TICK));
        }
        Poll::Ready(())
    }

    /// Any worker's datagrams may come by way of this one, and so may an elder's.
    fn is_needed(&self) -> bool {
        let Admission {
            ports, retried_at, ..
        } = &self.admission;
        let is_reading = self.readers.iter().any(|it| !it.is_empty());
        ports.census.load(Relaxed) > 0
            || (takes_latecomers()
                && retried_at
                    .get()
                    .is_some_and(|it| Tick::now().since(it) < RETRY_GRACE))
            || (is_reading && ports.processes[1..].iter().any(|it| it.is_alive()))
    }

    fn read_inlet(&mut self, cx: &mut Context<'_>, config: &Config) {
        let Self {
            inlet,
            room,
            readers,
            admission,
            ..
        } = self;
        let find = |address| {
            admission
                .ports
                .all
                .iter()
                .position(|it| it.address == address)
        };
        inlet.read_in_steps(cx, MESSAGES_PER_POLL, || {
            let Ok((len @ 1.., _)) =
                inlet.with_fd(|fd| net::recv(fd, &mut room[..], RecvFlags::empty()))
            else {
                return false;
            };
            for record in Record::all(&room[..len]) {
                match record {
                    Record::Datagram(address, datagram) if let Some(port) = find(address) => {
                        admission.handle(port, datagram, config)
                    }
                    Record::Takeover(address) if let Some(port) = find(address) => {
                        readers[port].clear()
                    }
                    _ => {}
                }
            }
            true
        });
    }

    fn read_sockets(&mut self, cx: &mut Context<'_>, config: &Config) {
        let Ports { all, processes, .. } = &*self.admission.ports;
        for (port, readers) in self.readers.iter().enumerate() {
            for reader in readers {
                reader.poll(cx, &mut self.room, |datagram| {
                    let Some(id) = Destination::of(datagram.bytes) else {
                        return;
                    };
                    // A new client's id names no process, and is for this one.
                    let process = processes
                        .iter()
                        .position(|it| id.is_from(it.tag))
                        .unwrap_or(0);
                    match (process, id.worker(processes[process].inlets.len())) {
                        (0, worker) if worker == self.worker => {
                            self.admission.handle(port, datagram, config)
                        }
                        owner => self
                            .outgoing
                            .push(processes, owner, all[port].address, datagram),
                    }
                });
            }
        }
        self.outgoing.flush(processes);
    }
}

impl Admission {
    fn handle(&self, port: usize, datagram: Datagram<'_>, config: &Config) {
        let options = self.ports.all[port].options;
        let judge = |is_validated| self.judge(is_validated, options, config);
        if let Some(session) = self.endpoints[port].handle(datagram, judge) {
            let (connections, handshake) = (self.connections.clone(), self.handshakes.clone());
            let enter = move || {
                drop(handshake);
                connections.enter(options)
            };
            spawn_detached(http3::serve(session, options, enter));
        }
    }

    fn judge(&self, is_validated: bool, options: Options, config: &Config) -> Verdict {
        let handshakes = Rc::strong_count(&self.handshakes) - 1;
        let needs_proof = !is_validated && handshakes >= config.http3.retry_threshold as usize;
        if drain::is_draining() && !takes_latecomers() {
            Verdict::Refuse
        } else if self.connections.is_paused_for(options) || (needs_proof && drain::is_draining()) {
            Verdict::Ignore
        } else if needs_proof {
            self.retried_at.set(Some(Tick::now()));
            Verdict::Retry
        } else if handshakes >= Http3::MAX_HANDSHAKES as usize {
            stats::with(|counters| counters.refusals_quic_handshakes.add(1));
            Verdict::Refuse
        } else if !self.connections.has_room(options) {
            Verdict::Refuse
        } else {
            Verdict::Accept
        }
    }
}

/// Whether the drain is one in whose first moments clients still expect to be served.
fn takes_latecomers() -> bool {
    drain::idle_deadline(Tick::now(), true) > Tick::now()
}
