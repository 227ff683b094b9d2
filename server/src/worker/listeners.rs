//! The listening sockets of a server: bound, inherited from a predecessor, or passed by systemd.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Socket, Type};

use super::quic::Ports;
use super::{QuicHandover, Snapshot, bind};
use crate::config::{Config, ListenAddress};
use crate::connection::Options;
use crate::setup_error::SetupError;

/// Sockets that listen, before any worker accepts from them.
pub struct Listeners {
    pub(super) all: Vec<Listener>,
    pub(super) quic: Option<Arc<Ports>>,
    pub(super) worker_count: usize,
    /// The socket files that are ours to remove.
    pub(super) unix_paths: Vec<PathBuf>,
}

/// The sockets of one address.
pub(super) struct Listener {
    pub(super) address: ListenAddress,
    pub(super) options: Options,
    pub(super) sockets: Vec<Socket>,
    /// Whether the sockets are systemd's.
    pub(super) is_activated: bool,
}

/// A listener as the settings describe it.
struct Wanted {
    key: String,
    address: ListenAddress,
    options: Options,
    mode: Option<u32>,
}

/// Socket files that are removed again if a later listener fails.
#[derive(Default)]
struct NewFiles(Vec<PathBuf>);

impl Drop for NewFiles {
    fn drop(&mut self) {
        for path in &self.0 {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl Listeners {
    /// Binds what the settings ask for, reusing the sockets `inherited` from a predecessor where
    /// the address is the same. The others are closed.
    pub fn bind(
        snapshot: &Snapshot,
        inherited: Vec<OwnedFd>,
        quic: QuicHandover,
    ) -> Result<Self, SetupError> {
        Self::assemble(snapshot, inherited, quic, |_| false)
    }

    /// Uses the sockets that systemd passed. One with the address of an entry in `listeners` gets
    /// that entry's settings; the rest stand in for `bind_host` and `bind_port`.
    ///
    /// Those with an address in `own` were bound by a predecessor, and are treated as by
    /// [`Listeners::bind`].
    pub fn activated(
        snapshot: &Snapshot,
        mut fds: Vec<OwnedFd>,
        mut quic: QuicHandover,
        own: &[String],
    ) -> Result<Self, SetupError> {
        quic.activated.extend(fds.extract_if(.., |fd| is_udp(fd)));
        Self::assemble(snapshot, fds, quic, |address| {
            !own.contains(&address.to_string())
        })
    }

    /// For one worker that is not a server's.
    pub(super) fn none() -> Self {
        Self {
            all: Vec::new(),
            quic: None,
            worker_count: 1,
            unix_paths: Vec::new(),
        }
    }

    /// The socket files that the server made, and removes when it stops.
    pub fn unix_paths(&self) -> Vec<PathBuf> {
        self.unix_paths.clone()
    }

    fn assemble(
        snapshot: &Snapshot,
        fds: Vec<OwnedFd>,
        mut quic: QuicHandover,
        is_activated: impl Fn(&ListenAddress) -> bool,
    ) -> Result<Self, SetupError> {
        raise_limit(Resource::Nofile, "descriptor");
        raise_limit(Resource::Memlock, "locked memory");
        let unusable = |error| SetupError::new(format!("an inherited socket is unusable: {error}"));
        let mut given = group_by_address(fds).map_err(unusable)?;
        for listener in &mut given {
            listener.is_activated = is_activated(&listener.address);
        }
        let held_ports: Vec<u16> = given.iter().filter_map(|l| Some(l.tcp()?.port())).collect();
        let wanted = wanted(snapshot.config());

        // Exact addresses first, so that a port 0 cannot take the socket of a fixed port.
        let mut found: Vec<_> = wanted.iter().map(|_| None).collect();
        for is_exact in [true, false] {
            for (rank, (wanted, found)) in wanted.iter().zip(&mut found).enumerate() {
                let index = given.iter().position(|l| match is_exact {
                    true => wanted.address == l.address && (rank > 0 || !l.is_activated),
                    false if l.is_activated => rank > 0 && l.covers(&wanted.address),
                    false => fits_any_port(&wanted.address, &l.address),
                });
                if let (Some(index), None) = (index, &found) {
                    *found = Some(given.remove(index));
                }
            }
        }
        given.retain(|listener| listener.is_activated);
        // One socket of systemd's may stand for both `[::]:443` and `0.0.0.0:443`.
        let is_covered = |it: &Wanted| {
            found
                .iter()
                .flatten()
                .any(|l: &Listener| l.is_activated && l.covers(&it.address))
        };
        let covered = Vec::from_iter(wanted.iter().map(is_covered));

        let mut listeners = Self {
            all: Vec::new(),
            quic: None,
            worker_count: snapshot.worker_count(),
            unix_paths: Vec::new(),
        };
        let mut made = NewFiles::default();
        for (index, (wanted, found)) in wanted.into_iter().zip(found).enumerate() {
            let is_new = found.is_none();
            let Wanted {
                key,
                address,
                options,
                ..
            } = &wanted;
            let failed =
                |error| SetupError::at(key, format!("cannot listen on {address}: {error}"));
            let batch = match found {
                _ if index == 0 && !given.is_empty() => given.split_off(0),
                Some(listener) if listener.is_activated => vec![listener],
                None if covered[index] => Vec::new(),
                found => vec![
                    listeners
                        .own(snapshot.config(), &wanted, found, &held_ports, &mut quic)
                        .map_err(failed)?,
                ],
            };
            if let (true, ListenAddress::Unix(path)) = (is_new, address) {
                made.0.push(path.clone());
            }
            for listener in batch {
                listener.configure().map_err(failed)?;
                let options = *options;
                listeners.all.push(Listener {
                    options,
                    ..listener
                });
            }
        }
        listeners.quic = Ports::open(snapshot, &mut listeners.all, quic)?;
        made.0.clear();
        Ok(listeners)
    }

    /// Completes a listener that is ours, not systemd's: a socket for each worker, if possible.
    fn own(
        &mut self,
        config: &Config,
        wanted: &Wanted,
        found: Option<Listener>,
        held_ports: &[u16],
        quic: &mut QuicHandover,
    ) -> io::Result<Listener> {
        let is_inherited = found.is_some();
        let mut listener = match (found, &wanted.address) {
            (Some(listener), _) => listener,
            (None, ListenAddress::Unix(path)) => Listener::new(bind::unix(path, wanted.mode)?)?,
            // The predecessor has this port on another address, which may overlap with ours.
            (None, ListenAddress::Tcp(address)) if held_ports.contains(&address.port()) => {
                Listener::new(bind::further_tcp(*address)?)?
            }
            (None, ListenAddress::Tcp(address))
                if address.port() == 0 && wanted.options.suit_quic(config) =>
            {
                let (stream, datagrams) = bind::any_port_for_both(*address)?;
                quic.own.push(datagrams.into());
                Listener::new(stream)?
            }
            (None, ListenAddress::Tcp(address)) => Listener::new(bind::first_tcp(*address)?)?,
        };
        match &listener.address {
            ListenAddress::Unix(path) => {
                bind::set_mode(path, wanted.mode.filter(|_| is_inherited))?;
                self.unix_paths.push(std::path::absolute(path)?);
            }
            ListenAddress::Tcp(address) => {
                while listener.sockets.len() < self.worker_count {
                    match bind::further_tcp(*address) {
                        Ok(socket) => listener.sockets.push(socket),
                        // Privileges may be gone since. The workers then share what there is.
                        Err(_) if is_inherited => break,
                        Err(error) => return Err(error),
                    }
                }
            }
        }
        Ok(listener)
    }
}

impl Listener {
    fn new(socket: Socket) -> io::Result<Self> {
        if socket.r#type()? != Type::STREAM || !socket.is_listener()? {
            return Err(io::Error::other("it is not a listening stream socket"));
        }
        let local = socket.local_addr()?;
        let path = || local.as_pathname().map_or("@".into(), PathBuf::from);
        Ok(Self {
            address: (local.as_socket())
                .map_or_else(|| ListenAddress::Unix(path()), ListenAddress::Tcp),
            options: Options::default(),
            sockets: vec![socket],
            is_activated: false,
        })
    }

    pub(super) fn tcp(&self) -> Option<SocketAddr> {
        match self.address {
            ListenAddress::Tcp(address) => Some(address),
            ListenAddress::Unix(_) => None,
        }
    }

    /// Whether it is `[::]:PORT` for both families, as `ListenStream=PORT` gives, and `address` is
    /// `0.0.0.0:PORT`.
    fn covers(&self, address: &ListenAddress) -> bool {
        let is_dual = self.sockets[0].only_v6().is_ok_and(|it| !it);
        matches!((self.tcp(), address), (Some(own), ListenAddress::Tcp(wanted))
            if is_dual && own.ip().is_unspecified() && wanted.is_ipv4() && wanted.ip().is_unspecified() && own.port() == wanted.port())
    }

    /// Accepted sockets inherit this too. A peer that answers no probe is given up after a minute.
    pub(super) fn keep_alive(&self, seconds: u64) {
        let probes = crate::io::probes_after(Duration::from_secs(seconds));
        let set = self.sockets.iter().try_for_each(|socket| match seconds {
            _ if self.tcp().is_none() => Ok(()),
            0 => socket.set_keepalive(false),
            _ => socket.set_tcp_keepalive(&probes),
        });
        if let Err(error) = set {
            tracing::warn!(
                "cannot apply tcp_keepalive_sec to {}: {error}",
                self.address
            );
        }
    }

    fn configure(&self) -> io::Result<()> {
        for socket in &self.sockets {
            socket.set_nonblocking(true)?;
            socket.set_cloexec(true)?;
            if self.tcp().is_some() {
                // Accepted sockets inherit it, which saves a system call for each.
                socket.set_tcp_nodelay(true)?;
            }
        }
        Ok(())
    }

    /// The sockets that one worker accepts from. Every socket has a worker, and every worker one.
    pub(super) fn sockets_for(
        &self,
        index: usize,
        workers: usize,
    ) -> impl Iterator<Item = &Socket> {
        let first = index % self.sockets.len();
        self.sockets[first..].iter().step_by(workers)
    }
}

fn wanted(config: &Config) -> Vec<Wanted> {
    let first = Wanted {
        key: "bind_port".into(),
        address: ListenAddress::Tcp((config.bind_host, config.bind_port).into()),
        options: Options {
            tls: config.tls.enabled,
            proxy_protocol: config.proxy_protocol,
            ..Options::default()
        },
        mode: None,
    };
    let further = config
        .listeners
        .iter()
        .enumerate()
        .map(|(index, listener)| Wanted {
            key: format!("listeners[{index}].address"),
            address: listener.address.clone(),
            options: Options {
                tls: listener.tls,
                proxy_protocol: listener.proxy_protocol,
                private: listener.private,
                quic_port: None,
            },
            mode: listener.mode.map(|mode| mode.bits()),
        });
    std::iter::once(first).chain(further).collect()
}

fn fits_any_port(wanted: &ListenAddress, actual: &ListenAddress) -> bool {
    matches!((wanted, actual), (ListenAddress::Tcp(wanted), ListenAddress::Tcp(actual))
        if wanted.port() == 0 && wanted.ip() == actual.ip())
}

fn is_udp(fd: &OwnedFd) -> bool {
    rustix::net::sockopt::socket_protocol(fd) == Ok(Some(rustix::net::ipproto::UDP))
}

fn group_by_address(fds: Vec<OwnedFd>) -> io::Result<Vec<Listener>> {
    let mut groups: Vec<Listener> = Vec::new();
    for fd in fds {
        let listener = Listener::new(fd.into())?;
        match groups.iter_mut().find(|g| g.address == listener.address) {
            Some(group) => group.sockets.extend(listener.sockets),
            None => groups.push(listener),
        }
    }
    Ok(groups)
}

/// Raises a soft limit to the hard one.
fn raise_limit(resource: Resource, name: &str) {
    let maximum = getrlimit(resource).maximum;
    let current = maximum;
    if let Err(error) = setrlimit(resource, Rlimit { current, maximum }) {
        tracing::warn!("cannot raise the {name} limit: {error}");
    }
}
