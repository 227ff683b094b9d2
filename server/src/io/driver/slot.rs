//! All that the driver knows about one descriptor.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::task::Waker;

use rustix::io::Errno;
use rustix::net::{self, SendFlags};
use slab::Slab;

use crate::io::Buffer;

/// Names a slot to the kernel. The generation tells its events from a former tenant's.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::io) struct Token {
    pub(super) key: u32,
    generation: u32,
}

impl Token {
    pub(super) fn new(key: usize, generation: u32) -> Self {
        Self {
            key: key as u32,
            generation: generation & 0x0fff_ffff,
        }
    }

    /// Packs the token with a four-bit tag.
    #[inline]
    pub(super) fn pack(self, tag: u8) -> u64 {
        u64::from(tag) << 60 | u64::from(self.generation) << 32 | u64::from(self.key)
    }

    #[inline]
    pub(super) fn unpack(data: u64) -> (Self, u8) {
        let token = Self::new(data as u32 as usize, (data >> 32) as u32);
        (token, (data >> 60) as u8)
    }

    #[inline]
    pub(super) fn find(self, slots: &mut Slab<Slot>) -> Option<&mut Slot> {
        let slot = slots.get_mut(self.key as usize)?;
        (slot.token == self).then_some(slot)
    }
}

/// The state of a socket's multishot receive.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::io) enum Receive {
    Off,
    Armed,
    /// Data may still arrive until the final completion does.
    Cancelling,
}

pub(in crate::io) struct Slot {
    pub fd: OwnedFd,
    pub token: Token,
    pub reader: Option<Waker>,
    pub writer: Option<Waker>,
    /// What the ring has received and no task has taken.
    pub inbound: Buffer,
    /// What tasks have queued and the kernel has not taken.
    pub outbound: Buffer,
    /// The errno that ended the connection, or 0.
    pub error: i32,
    /// Bytes sent, modulo 2³².
    pub sent: u32,
    /// The turns of the last direct read and write.
    pub read_turn: u32,
    pub write_turn: u32,

    /// False for listeners, eventfds and the like.
    pub is_stream: bool,
    /// Whether the ring receives for this socket. Otherwise the task reads when it is readable.
    /// The first read is direct: a new connection's request is usually there already, and if it is
    /// the only one, no receive need be armed and cancelled.
    pub by_ring: bool,
    /// Whether the last direct read was large.
    pub is_bulk: bool,
    pub receive: Receive,
    pub readable: bool,
    pub writable: bool,
    /// The peer has finished sending, so no further event will announce the end of the data.
    pub hung_up: bool,
    pub at_end: bool,
    /// Whether the ring has a readiness request for each direction.
    pub polling_in: bool,
    pub polling_out: bool,
    /// Whether the ring is sending `outbound` in this very turn.
    pub sending: bool,
    pub changed: bool,
    pub stalled: bool,
    pub closing: bool,
}

impl Slot {
    pub(super) fn new(fd: OwnedFd, token: Token, is_stream: bool) -> Self {
        Self {
            fd,
            token,
            reader: None,
            writer: None,
            inbound: Buffer::default(),
            outbound: Buffer::default(),
            error: 0,
            sent: 0,
            read_turn: u32::MAX,
            write_turn: u32::MAX,
            is_stream,
            by_ring: false,
            is_bulk: false,
            receive: Receive::Off,
            readable: true,
            writable: true,
            hung_up: false,
            at_end: false,
            polling_in: false,
            polling_out: false,
            sending: false,
            changed: false,
            stalled: false,
            closing: false,
        }
    }

    #[inline]
    pub fn check(&self) -> io::Result<()> {
        match self.error {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }

    #[inline]
    pub(super) fn can_send(&self) -> bool {
        self.writable && !self.outbound.is_empty()
    }

    /// Bytes that the kernel has taken and the peer has not acknowledged. A FIN counts as one.
    pub fn queued_in_kernel(&self) -> usize {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open, and TIOCOUTQ writes one int through the pointer.
        unsafe { libc::ioctl(self.fd.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes.try_into().unwrap_or(0)
    }

    pub(super) fn note_readiness(&mut self, events: u32) {
        let has = |bits: i32| events & bits as u32 != 0;
        let broken = has(libc::EPOLLERR | libc::EPOLLHUP);
        self.hung_up |= broken || has(libc::EPOLLRDHUP);
        if self.hung_up || has(libc::EPOLLIN) {
            self.readable = true;
            self.wake_reader();
        }
        if !self.writable && (broken || has(libc::EPOLLOUT)) {
            self.writable = true;
            self.wake_writer();
        }
    }

    #[inline]
    pub fn note_sent(&mut self, count: usize) {
        self.sent = self.sent.wrapping_add(count as u32);
        self.outbound.consume(count);
        self.outbound.release_if_empty();
        self.wake_writer();
    }

    /// Sends the whole queue, by system calls.
    pub fn send_queue(&mut self) -> Result<(), Errno> {
        while !self.outbound.is_empty() {
            self.note_sent(net::send(&self.fd, &self.outbound, SendFlags::NOSIGNAL)?);
        }
        Ok(())
    }

    pub fn fail(&mut self, errno: i32) {
        if self.error == 0 {
            self.error = errno;
        }
        self.outbound.release();
        self.wake_reader();
        self.wake_writer();
    }

    #[inline]
    pub(super) fn wake_reader(&mut self) {
        if let Some(waker) = self.reader.take() {
            waker.wake();
        }
    }

    #[inline]
    fn wake_writer(&mut self) {
        if let Some(waker) = self.writer.take() {
            waker.wake();
        }
    }
}
