//! The UDP side of the listeners: its sockets, and the way from them to each connection's worker.
//!
//! A datagram's connection id names a process and a worker. The kernel steers most datagrams to that
//! worker's socket. Whoever reads one that is another's passes it on, so nothing depends on the
//! steering: not after an upgrade, and not where systemd gives all workers one socket.

#[cfg(not(feature = "http3"))]
mod absent;
#[cfg(feature = "http3")]
mod ports;
#[cfg(feature = "http3")]
mod relay;
#[cfg(feature = "http3")]
mod station;

use serde::{Deserialize, Serialize};

#[cfg(not(feature = "http3"))]
pub(super) use self::absent::Ports;
#[cfg(feature = "http3")]
pub(super) use self::ports::Ports;

/// What a successor needs to serve HTTP/3 beside this process. The two may be different versions.
#[derive(Serialize, Deserialize)]
#[serde(default)]
pub struct QuicHandover<Fd = std::os::fd::OwnedFd> {
    /// The UDP sockets that the server has bound, in that order.
    pub(super) own: Vec<Fd>,
    /// Those that systemd has passed.
    pub(super) activated: Vec<Fd>,
    /// Each process that may have connections: its part of their ids, and its workers' inlets.
    processes: Vec<(u32, Vec<Fd>)>,
}

impl<Fd> Default for QuicHandover<Fd> {
    fn default() -> Self {
        Self {
            own: Vec::new(),
            activated: Vec::new(),
            processes: Vec::new(),
        }
    }
}

impl<Fd> QuicHandover<Fd> {
    /// Converts each descriptor.
    pub fn try_map<New, E>(
        &self,
        mut convert: impl FnMut(&Fd) -> Result<New, E>,
    ) -> Result<QuicHandover<New>, E> {
        let mut all = |fds: &[Fd]| fds.iter().map(&mut convert).collect::<Result<_, _>>();
        Ok(QuicHandover {
            own: all(&self.own)?,
            activated: all(&self.activated)?,
            processes: (self.processes.iter())
                .map(|it| Ok((it.0, all(&it.1)?)))
                .collect::<Result<_, _>>()?,
        })
    }

    /// Every descriptor.
    pub fn descriptors(&self) -> impl Iterator<Item = &Fd> {
        self.own
            .iter()
            .chain(&self.activated)
            .chain(self.processes.iter().flat_map(|it| &it.1))
    }
}
