//! Passes datagrams to another worker, of this process or of one that it has succeeded.
//!
//! Each worker has an inlet: a Unix socket that keeps messages apart, and whose other end passes from
//! successor to successor. A message is a run of records. The two sides may be different versions,
//! so this layout stays, and a record of an unknown kind is skipped.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | The kind: 1 for a datagram, 2 for "I read this address from now on" |
//! | 2 | The length of the rest, big-endian like all numbers |
//! | 22 | The listener's address: an IPv6 or mapped IPv4 address, a port and a scope |
//! | 22, 16, 1 | For a datagram: its sender, the address that was asked or zeros, and the ECN bits |
//! | The rest | The datagram |

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType};

use crate::io::udp::{BUFFER_BYTES, Datagram};
use crate::quic::ids;

const DATAGRAM: u8 = 1;
const TAKEOVER: u8 = 2;
/// A message is sent once it has this much, and a larger datagram is not passed on.
const BATCH_BYTES: usize = 30_000;

pub(super) struct Process {
    /// Its part of its connection ids.
    pub(super) tag: u32,
    /// The ends that its workers are written to by.
    pub(super) inlets: Vec<OwnedFd>,
}

impl Process {
    /// Also gives the ends that the workers read.
    pub(super) fn new(workers: usize) -> io::Result<(Self, Vec<OwnedFd>)> {
        let pair = |_| {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let (writer, reader) =
                net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
            net::sockopt::set_socket_send_buffer_size(&writer, BUFFER_BYTES)?;
            Ok((writer, reader))
        };
        let (inlets, readers) = (0..workers).map(pair).collect::<io::Result<_>>()?;
        Ok((
            Self {
                tag: u32::from_be_bytes(ids::random()),
                inlets,
            },
            readers,
        ))
    }

    /// A process closes all of its inlets when its last connection has ended.
    pub(super) fn is_alive(&self) -> bool {
        !wait_for(&self.inlets[0], PollFlags::empty(), 0).contains(PollFlags::HUP)
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Record<'a> {
    Datagram(SocketAddr, Datagram<'a>),
    Takeover(SocketAddr),
}

/// Gathers what a worker passes on in one go.
#[derive(Default)]
pub(super) struct Outgoing {
    /// By the index of the process and of the worker.
    messages: Vec<((usize, usize), Vec<u8>)>,
}

impl Outgoing {
    pub(super) fn push(
        &mut self,
        processes: &[Process],
        to: (usize, usize),
        listener: SocketAddr,
        datagram: Datagram<'_>,
    ) {
        if datagram.bytes.len() > BATCH_BYTES {
            return;
        }
        let index = self
            .messages
            .iter()
            .position(|it| it.0 == to)
            .unwrap_or_else(|| {
                self.messages.push((to, Vec::new()));
                self.messages.len() - 1
            });
        Record::Datagram(listener, datagram).encode(&mut self.messages[index].1);
        if self.messages[index].1.len() >= BATCH_BYTES {
            self.flush(processes);
        }
    }

    /// What a full inlet refuses is lost, as on a full socket.
    pub(super) fn flush(&mut self, processes: &[Process]) {
        for ((process, worker), message) in self.messages.drain(..) {
            let _ = net::send(
                &processes[process].inlets[worker],
                &message,
                SendFlags::NOSIGNAL,
            );
        }
    }
}

pub(super) fn announce_takeover(elder: &Process, listener: SocketAddr) {
    const PATIENCE_NS: i64 = 100_000_000;
    let mut message = Vec::new();
    Record::Takeover(listener).encode(&mut message);
    for inlet in &elder.inlets {
        wait_for(inlet, PollFlags::OUT, PATIENCE_NS);
        let _ = net::send(inlet, &message, SendFlags::NOSIGNAL);
    }
}

fn wait_for(fd: &OwnedFd, events: PollFlags, tv_nsec: i64) -> PollFlags {
    let mut fds = [PollFd::new(fd, events)];
    let _ = rustix::event::poll(&mut fds, Some(&Timespec { tv_sec: 0, tv_nsec }));
    fds[0].revents()
}

impl<'a> Record<'a> {
    /// The records of a message.
    pub(super) fn all(mut message: &'a [u8]) -> impl Iterator<Item = Self> {
        let framed = std::iter::from_fn(move || {
            let [kind, len @ ..] = take::<3>(&mut message)?;
            Some((
                kind,
                message.split_off(..usize::from(u16::from_be_bytes(len)))?,
            ))
        });
        framed.filter_map(|(kind, body)| Self::decode(kind, body))
    }

    fn decode(kind: u8, mut body: &'a [u8]) -> Option<Self> {
        let listener = take_address(&mut body, true)?;
        match kind {
            TAKEOVER => Some(Self::Takeover(listener)),
            DATAGRAM => {
                // A socket for both families knows IPv4 peers by their mapped addresses.
                let remote = take_address(&mut body, listener.is_ipv4())?;
                let asked =
                    Some(Ipv6Addr::from(take::<16>(&mut body)?)).filter(|it| !it.is_unspecified());
                let local_ip = asked.map(|it| {
                    if listener.is_ipv4() {
                        it.to_canonical()
                    } else {
                        it.into()
                    }
                });
                let [ecn] = take(&mut body)?;
                Some(Self::Datagram(
                    listener,
                    Datagram {
                        remote,
                        local_ip,
                        ecn,
                        bytes: body,
                    },
                ))
            }
            _ => None,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, &listener) = match self {
            Self::Datagram(listener, _) => (DATAGRAM, listener),
            Self::Takeover(listener) => (TAKEOVER, listener),
        };
        out.extend_from_slice(&[kind, 0, 0]);
        let start = out.len();
        put_address(listener, out);
        if let Self::Datagram(_, datagram) = self {
            put_address(datagram.remote, out);
            out.extend_from_slice(&datagram.local_ip.map_or([0; 16], octets));
            out.push(datagram.ecn);
            out.extend_from_slice(datagram.bytes);
        }
        let len = (out.len() - start) as u16;
        out[start - 2..start].copy_from_slice(&len.to_be_bytes());
    }
}

fn octets(ip: IpAddr) -> [u8; 16] {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

fn put_address(address: SocketAddr, out: &mut Vec<u8>) {
    let scope = match address {
        SocketAddr::V4(_) => 0,
        SocketAddr::V6(address) => address.scope_id(),
    };
    out.extend_from_slice(&octets(address.ip()));
    out.extend_from_slice(&address.port().to_be_bytes());
    out.extend_from_slice(&scope.to_be_bytes());
}

fn take_address(input: &mut &[u8], unmaps: bool) -> Option<SocketAddr> {
    let (ip, port, scope) = (
        Ipv6Addr::from(take::<16>(input)?),
        u16::from_be_bytes(take(input)?),
        u32::from_be_bytes(take(input)?),
    );
    Some(match ip.to_ipv4_mapped().filter(|_| unmaps) {
        Some(ip) => (ip, port).into(),
        None => SocketAddrV6::new(ip, port, 0, scope).into(),
    })
}

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_keep_their_addresses_and_their_layout() {
        let datagram = |listener: &str, remote: &str, local_ip: &str| {
            let datagram = Datagram {
                remote: remote.parse().unwrap(),
                local_ip: local_ip.parse().ok(),
                ecn: 2,
                bytes: b"packet",
            };
            Record::Datagram(listener.parse().unwrap(), datagram)
        };
        let records = [
            Record::Takeover("0.0.0.0:443".parse().unwrap()),
            datagram("0.0.0.0:443", "192.0.2.1:5", "192.0.2.2"),
            datagram("[::]:443", "[::ffff:192.0.2.1]:5", "::ffff:192.0.2.2"),
            datagram("[::]:443", "[fe80::1%3]:5", ""),
        ];
        let mut message = b"\x09\0\x01?".to_vec();
        records.iter().for_each(|it| it.encode(&mut message));
        assert_eq!(Vec::from_iter(Record::all(&message)), records);
        assert_eq!(
            message[4..29],
            *b"\x02\0\x16\0\0\0\0\0\0\0\0\0\0\xff\xff\0\0\0\0\x01\xbb\0\0\0\0"
        );
        assert_eq!(message[29..32], [1, 0, 22 + 22 + 16 + 1 + 6]);
        assert_eq!(Record::all(&message[..message.len() - 1]).count(), 3);
    }
}
