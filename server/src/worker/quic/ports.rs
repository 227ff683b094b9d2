//! The process's UDP sockets: bound, inherited from a predecessor, or passed by systemd.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use socket2::Socket;

use super::QuicHandover;
use super::relay::{self, Process};
use crate::connection::Options;
use crate::io::udp::Udp;
use crate::quic::ids;
use crate::setup_error::SetupError;
use crate::worker::listeners::Listener;
use crate::worker::{Snapshot, bind};

pub(in crate::worker) struct Ports {
    pub(super) all: Vec<Port>,
    /// systemd's sockets that no listener has a use for. A successor may.
    spare: Vec<Socket>,
    /// This process, and then those that it has succeeded.
    pub(super) processes: Vec<Process>,
    /// Each worker's end of its inlet.
    pub(super) inlets: Vec<OwnedFd>,
    pub(super) is_abandoned: AtomicBool,
    /// The connections of all workers.
    pub(super) census: Arc<AtomicUsize>,
}

/// The sockets of one address. Closing one would renumber the others, so a successor keeps all.
pub(super) struct Port {
    pub(super) address: SocketAddr,
    pub(super) options: Options,
    pub(super) sockets: Vec<Arc<Udp>>,
    is_activated: bool,
}

impl Ports {
    /// Finds or binds sockets for each listener that is to serve HTTP/3, and tells the listener.
    pub(in crate::worker) fn open(
        snapshot: &Snapshot,
        listeners: &mut [Listener],
        given: QuicHandover,
    ) -> Result<Option<Arc<Self>>, SetupError> {
        let [mut own, mut activated] = [given.own, given.activated]
            .map(|fds| Vec::from_iter(fds.into_iter().map(Socket::from)));
        let held_ports = Vec::from_iter(own.iter().filter_map(|it| Some(address_of(it)?.port())));
        let (workers, mut all) = (snapshot.worker_count(), Vec::<Port>::new());
        for listener in listeners
            .iter_mut()
            .filter(|it| it.options.suit_quic(snapshot.config()))
        {
            let Some(address) = listener.tcp() else {
                continue;
            };
            listener.options.quic_port = NonZeroU16::new(address.port());
            if all.iter().any(|it| serves(it.sockets[0].socket(), address)) {
                continue;
            }
            let from_systemd = Vec::from_iter(activated.extract_if(.., |it| serves(it, address)));
            let port = match from_systemd.is_empty() {
                true => {
                    let found = own
                        .extract_if(.., |it| address_of(it) == Some(address))
                        .collect();
                    Port::own(
                        listener,
                        address,
                        found,
                        held_ports.contains(&address.port()),
                        workers,
                    )
                }
                false => Port::new(from_systemd, listener.options, true),
            };
            let failed = |error| {
                SetupError::at(
                    "http3.enabled",
                    format!("cannot listen on UDP {address}: {error}"),
                )
            };
            all.push(port.map_err(failed)?);
        }
        for address in activated.iter().filter_map(address_of) {
            tracing::warn!(
                "systemd's UDP socket {address} is not used; it needs http3.enabled and a TLS listener on that address"
            );
        }
        if all.is_empty() && activated.is_empty() {
            return Ok(None);
        }
        let (this, inlets) =
            Process::new(workers).map_err(|it| SetupError::at("http3.enabled", it))?;
        let elders = given
            .processes
            .into_iter()
            .filter(|it| !it.1.is_empty())
            .map(|(tag, inlets)| Process { tag, inlets });
        Ok(Some(Arc::new(Self {
            all,
            spare: activated,
            processes: std::iter::once(this).chain(elders).collect(),
            inlets,
            is_abandoned: AtomicBool::new(false),
            census: Arc::default(),
        })))
    }

    /// Has the kernel steer to our workers, and the predecessors stop reading what we will.
    pub(in crate::worker) fn take_over(&self) {
        for port in &self.all {
            port.steer(self.inlets.len());
            self.processes[1..]
                .iter()
                .for_each(|elder| relay::announce_takeover(elder, port.address));
        }
    }

    pub(in crate::worker) fn hand_over(&self) -> io::Result<QuicHandover> {
        let sockets = |is_activated| {
            let ports = self
                .all
                .iter()
                .filter(move |it| it.is_activated == is_activated);
            ports
                .flat_map(|it| &it.sockets)
                .map(|it| it.socket().as_fd())
        };
        let living = self.processes.iter().filter(|it| it.is_alive());
        let borrowed = QuicHandover {
            own: sockets(false).collect(),
            activated: sockets(true)
                .chain(self.spare.iter().map(AsFd::as_fd))
                .collect(),
            processes: living
                .map(|it| (it.tag, it.inlets.iter().map(AsFd::as_fd).collect()))
                .collect(),
        };
        borrowed.try_map(|fd| fd.try_clone_to_owned())
    }

    /// Has draining workers close their connections, and with them the sockets.
    pub(in crate::worker) fn abandon(&self) {
        self.is_abandoned.store(true, Relaxed);
    }
}

impl Port {
    fn new(sockets: Vec<Socket>, options: Options, is_activated: bool) -> io::Result<Self> {
        Ok(Self {
            address: sockets
                .first()
                .and_then(address_of)
                .ok_or(io::ErrorKind::InvalidInput)?,
            sockets: (sockets.into_iter())
                .map(|it| Udp::new(it).map(Arc::new))
                .collect::<Result<_, _>>()?,
            options,
            is_activated,
        })
    }

    /// Completes the sockets that were `found` to one for each worker, if possible.
    fn own(
        listener: &Listener,
        address: SocketAddr,
        mut found: Vec<Socket>,
        is_held: bool,
        workers: usize,
    ) -> io::Result<Self> {
        let (is_inherited, is_dual) = (!found.is_empty(), is_dual(&listener.sockets[0]));
        if !is_inherited {
            // The predecessor may have this port on another address, which overlaps with ours.
            found.push(bind::udp(address, is_dual, is_held)?);
        }
        let mut port = Self::new(found, listener.options, false)?;
        let read_so_far = port.sockets.len();
        while port.sockets.len() < workers {
            match bind::udp(address, is_dual, true) {
                Ok(socket) => port.sockets.push(Arc::new(Udp::new(socket)?)),
                // Privileges may be gone since. The workers then share what there is.
                Err(_) if is_inherited => break,
                Err(error) => return Err(error),
            }
            // Until the takeover, nobody reads the new ones.
            if port.sockets.len() == read_so_far + 1 {
                port.steer(read_so_far);
            }
        }
        Ok(port)
    }

    fn steer(&self, workers: usize) {
        if let [first, _, ..] = &self.sockets[..]
            && let Err(error) = first.steer(&mut ids::steering(workers, self.sockets.len()))
        {
            tracing::warn!(
                "the kernel cannot steer datagrams on {} ({error}), so workers pass them on",
                self.address
            );
        }
    }
}

fn address_of(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}

/// Whether it takes both families, as `ListenStream=PORT` and `ListenDatagram=PORT` do.
fn is_dual(socket: &Socket) -> bool {
    socket.only_v6().is_ok_and(|it| !it)
}

fn serves(socket: &Socket, wanted: SocketAddr) -> bool {
    address_of(socket).is_some_and(|own| {
        own == wanted
            || (is_dual(socket)
                && own.port() == wanted.port()
                && [own, wanted].iter().all(|it| it.ip().is_unspecified()))
    })
}
