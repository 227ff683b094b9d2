//! UDP sockets. Every back end of the driver reports readiness, and system calls move the data in
//! batches: `recvmmsg` with receive offload, and `sendmsg` with segmentation offload.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Context;

use quinn_udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use socket2::Socket;

use super::{Watch, sockopt};

/// What a socket asks for each way. The kernel lowers it to `net.core.rmem_max` or `wmem_max`.
pub(crate) const BUFFER_BYTES: usize = 4 << 20;
/// Receive offload can join this much into one message.
const MESSAGE_BYTES: usize = 64 * 1024;
const MESSAGES_PER_CALL: usize = 16;
/// Calls in one go before other tasks have their turn.
const CALLS_PER_POLL: usize = 16;

/// A datagram that has arrived.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Datagram<'a> {
    pub(crate) remote: SocketAddr,
    /// The address that was asked, which the answer must come from.
    pub(crate) local_ip: Option<IpAddr>,
    /// The two bits of congestion notification.
    pub(crate) ecn: u8,
    pub(crate) bytes: &'a [u8],
}

/// A bound socket, which any thread may send on.
pub(crate) struct Udp {
    socket: Socket,
    state: UdpSocketState,
}

impl Udp {
    pub(crate) fn new(socket: Socket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        // quinn-udp turns stamps on, and then the kernel takes the time of every packet on the machine.
        // SAFETY: the option takes an int.
        let _ = unsafe { sockopt::set(socket.as_fd(), libc::SO_TIMESTAMPNS, &(0 as libc::c_int)) };
        socket.set_cloexec(true)?;
        // A larger buffer that systemd has set is kept.
        if socket.recv_buffer_size()? < BUFFER_BYTES {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if socket.send_buffer_size()? < BUFFER_BYTES {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        Ok(Self { socket, state })
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// How many datagrams one send may hold.
    pub(crate) fn max_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    /// Sends `bytes`, cut into datagrams of `segment_size` if given. False asks to try again, since
    /// the socket's buffer is full. Any other failure is a loss like one on the way.
    pub(crate) fn send(&self, to: Datagram<'_>, segment_size: Option<usize>) -> bool {
        let transmit = Transmit {
            destination: to.remote,
            ecn: EcnCodepoint::from_bits(to.ecn),
            contents: to.bytes,
            segment_size,
            src_ip: to.local_ip,
        };
        match self.state.try_send((&self.socket).into(), &transmit) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
            Err(error) => tracing::debug!("cannot send a datagram to {}: {error}", to.remote),
            Ok(()) => {}
        }
        true
    }

    /// Has a classic BPF `program` choose among the sockets that share this one's port.
    pub(crate) fn steer(&self, program: &mut [libc::sock_filter]) -> io::Result<()> {
        let program = libc::sock_fprog {
            len: program.len().try_into().map_err(io::Error::other)?,
            filter: program.as_mut_ptr(),
        };
        // SAFETY: the option takes this type, and the instructions outlive the call.
        unsafe {
            sockopt::set(
                self.socket.as_fd(),
                libc::SO_ATTACH_REUSEPORT_CBPF,
                &program,
            )
        }
    }
}

/// Where a worker's datagrams land. Only the pages that are used take memory.
pub(crate) fn receive_room() -> Box<[u8]> {
    vec![0; MESSAGES_PER_CALL * MESSAGE_BYTES].into()
}

/// One worker's reading of a socket.
pub(crate) struct Reader {
    udp: Arc<Udp>,
    watch: Watch,
}

impl Reader {
    pub(crate) fn new(udp: Arc<Udp>) -> io::Result<Self> {
        let watch = Watch::new(udp.socket.try_clone()?.into())?;
        Ok(Self { udp, watch })
    }

    /// For a caller whose poll was cut short.
    pub(crate) fn presume_readable(&self) {
        self.watch.presume_readable();
    }

    /// Passes what has arrived to `each`, and has the task woken for the rest.
    pub(crate) fn poll(
        &self,
        cx: &mut Context<'_>,
        room: &mut [u8],
        mut each: impl FnMut(Datagram<'_>),
    ) {
        self.watch.read_in_steps(cx, CALLS_PER_POLL, || {
            let mut parts = room.chunks_mut(MESSAGE_BYTES);
            let mut buffers: [_; MESSAGES_PER_CALL] =
                std::array::from_fn(|_| IoSliceMut::new(parts.next().unwrap_or_default()));
            let mut metas = [RecvMeta::default(); MESSAGES_PER_CALL];
            let count =
                match self
                    .udp
                    .state
                    .recv((&self.udp.socket).into(), &mut buffers, &mut metas)
                {
                    Ok(count) => count,
                    // Any other error concerns one datagram, and more may follow.
                    Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
                };
            for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
                for bytes in buffer[..meta.len].chunks(meta.stride.max(1)) {
                    each(Datagram {
                        remote: meta.addr,
                        local_ip: meta.dst_ip,
                        ecn: meta.ecn.map_or(0, |it| it as u8),
                        bytes,
                    });
                }
            }
            count == MESSAGES_PER_CALL
        });
    }
}
