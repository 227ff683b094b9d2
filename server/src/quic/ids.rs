//! Connection ids, which say where a datagram belongs.
//!
//! One of ours is two bytes whose remainder by the number of workers is the worker, four that name
//! the process, and eight random ones. A successor reads the first six, so they never change.

use std::time::Duration;

use quinn_proto::{ConnectionId, ConnectionIdGenerator, InvalidCid};

const LEN: usize = 14;
const LONG_HEADER: u8 = 0x80;
/// Where the id starts in each kind of header (RFC 8999 §5). In a long one it follows its length.
const SHORT_START: usize = 1;
const LONG_START: usize = 6;

/// The id that a datagram is sent to.
#[derive(Clone, Copy)]
pub(crate) struct Destination<'a>(pub(super) &'a [u8]);

impl<'a> Destination<'a> {
    pub(crate) fn of(datagram: &'a [u8]) -> Option<Self> {
        let (start, len) = match datagram.first()? & LONG_HEADER {
            0 => (SHORT_START, LEN),
            _ => (LONG_START, usize::from(*datagram.get(LONG_START - 1)?)),
        };
        datagram.get(start..start + len).map(Self)
    }

    /// A client chooses its first id itself, and so a worker at random.
    pub(crate) fn worker(self, workers: usize) -> usize {
        self.0
            .first_chunk()
            .map_or(0, |&it| usize::from(u16::from_be_bytes(it)) % workers)
    }

    pub(crate) fn is_from(self, process: u32) -> bool {
        self.0.len() == LEN && self.0[2..6] == process.to_be_bytes()
    }
}

/// A program for the kernel that gives each datagram to its worker's socket, as far as there are any.
pub(crate) fn steering(workers: usize, sockets: usize) -> [libc::sock_filter; 8] {
    use libc::{
        BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JA, BPF_JMP, BPF_JSET, BPF_LD, BPF_MOD, BPF_RET,
    };
    let step = |code: u32, k: usize, jt| libc::sock_filter {
        code: code as u16,
        jt,
        jf: 0,
        k: k as u32,
    };
    [
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JSET, LONG_HEADER.into(), 2),
        step(BPF_LD | BPF_H | BPF_ABS, SHORT_START, 0),
        step(BPF_JMP | BPF_JA, 1, 0),
        step(BPF_LD | BPF_H | BPF_ABS, LONG_START, 0),
        step(BPF_ALU | BPF_MOD, workers, 0),
        step(BPF_ALU | BPF_MOD, sockets, 0),
        step(BPF_RET | BPF_A, 0, 0),
    ]
}

/// Makes one worker's ids.
#[derive(Clone, Copy)]
pub(crate) struct Issuer {
    pub(crate) process: u32,
    pub(crate) worker: usize,
    pub(crate) workers: usize,
}

impl ConnectionIdGenerator for Issuer {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id: [u8; LEN] = random();
        let multiple = usize::from(u16::from_be_bytes([id[0], id[1]])) % (0x1_0000 / self.workers);
        id[..2].copy_from_slice(&((multiple * self.workers + self.worker) as u16).to_be_bytes());
        id[2..6].copy_from_slice(&self.process.to_be_bytes());
        ConnectionId::new(&id)
    }

    /// Only an id that passes gets a stateless reset.
    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        let id = Destination(id);
        (id.is_from(self.process) && id.worker(self.workers) == self.worker)
            .then_some(())
            .ok_or(InvalidCid)
    }

    fn cid_len(&self) -> usize {
        LEN
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random source works");
    bytes
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use socket2::{Domain, Socket, Type};

    use super::*;
    use crate::io::udp::Udp;

    #[test]
    fn the_kernel_and_the_workers_agree_on_an_ids_worker() {
        let mut address: std::net::SocketAddr = "127.0.0.1:0".parse().unwrap();
        let sockets = [(); 3].map(|()| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
            socket.set_reuse_port(address.port() != 0).unwrap();
            socket.bind(&address.into()).unwrap();
            socket.set_reuse_port(true).unwrap();
            address = socket.local_addr().unwrap().as_socket().unwrap();
            Udp::new(socket).unwrap()
        });
        sockets[0].steer(&mut steering(5, 3)).unwrap();
        let client = UdpSocket::bind("127.0.0.1:0").unwrap();
        for worker in (0..5).cycle().take(50) {
            let mut issuer = Issuer {
                process: 7,
                worker,
                workers: 5,
            };
            let id = issuer.generate_cid();
            assert!(issuer.validate(&id).is_ok());
            assert!(
                Issuer {
                    process: 8,
                    ..issuer
                }
                .validate(&id)
                .is_err()
            );
            for header in [&[0x41][..], &[0xc0, 0, 0, 0, 1, LEN as u8]] {
                let datagram = [header, &id, b"rest"].concat();
                assert_eq!(Destination::of(&datagram).unwrap().worker(5), worker);
                assert!(Destination::of(&datagram[..header.len() + LEN - 1]).is_none());
                client.send_to(&datagram, address).unwrap();
                let reader = UdpSocket::from(sockets[worker % 3].socket().try_clone().unwrap());
                reader.set_nonblocking(false).unwrap();
                reader
                    .set_read_timeout(Some(Duration::from_secs(30)))
                    .unwrap();
                assert_eq!(reader.recv(&mut [0; 64]).unwrap(), datagram.len());
            }
        }
    }
}
