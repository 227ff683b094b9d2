//! A connected TCP or Unix socket.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, RecvFlags, SendAncillaryBuffer, SendFlags};

use super::driver::{self, Receive, Slot};
use super::{Buffer, Spliced};

/// How much a connection buffers in one direction before it waits, and reads in one turn.
pub(crate) const HIGH_WATER: usize = 64 * 1024;

/// Up to this size, copying bytes into the queue beats a system call of their own.
pub(crate) const COPY_LIMIT: usize = 32 * 1024;

/// A direct read shorter than this shows that a bulk transfer is over.
const SMALL_READ: usize = 2048;

/// Every method is cancel-safe: data lives in the driver or the caller's buffer, never a future.
/// One task at a time may wait to read, and one to write.
pub(crate) struct Socket {
    key: u32,
    _this_thread: PhantomData<*const ()>,
}

impl Socket {
    /// Takes over a non-blocking socket.
    pub(crate) fn new(fd: OwnedFd) -> io::Result<Self> {
        let key = driver::register(fd, true)?;
        Ok(Self {
            key,
            _this_thread: PhantomData,
        })
    }

    pub(crate) async fn connect(address: &socket2::SockAddr) -> io::Result<Self> {
        let kind = socket2::Type::STREAM.nonblocking();
        let raw = socket2::Socket::new(address.domain(), kind, None)?;
        if !address.is_unix() {
            raw.set_tcp_nodelay(true)?;
        }
        match raw.connect(address) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
            result => return result.and_then(|()| Self::new(raw.into())),
        }
        let socket = Self::new(raw.into())?;
        socket.with(|slot| slot.writable = false);
        driver::with(|driver| driver.table.touch(socket.key));
        poll_fn(|cx| socket.poll_until(cx, |slot| slot.writable)).await?;
        socket.with_fd(|fd| net::sockopt::socket_error(fd))??;
        Ok(socket)
    }

    /// Appends what has arrived to `into` and returns its length, which is 0 at the end.
    #[inline]
    pub(crate) fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        into: &mut Buffer,
    ) -> Poll<io::Result<usize>> {
        driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            let count = slot.inbound.len();
            if count > 0 {
                into.append(&mut slot.inbound);
                return Poll::Ready(Ok(count));
            }
            if slot.receive == Receive::Off && !slot.by_ring && slot.readable && !slot.at_end {
                return self.read_directly(driver, cx, into);
            }
            slot.check()?;
            if slot.at_end {
                return Poll::Ready(Ok(0));
            }
            self.wait_to_read(driver, cx)
        })
    }

    fn read_directly(
        &self,
        driver: &mut driver::Driver,
        cx: &mut Context<'_>,
        into: &mut Buffer,
    ) -> Poll<io::Result<usize>> {
        let ring_moves_data = driver.ring_moves_data();
        let slot = &mut driver.table.slots[self.key as usize];
        let is_first = slot.read_turn == u32::MAX;
        // One read a turn, so that a fast sender cannot keep the worker to itself.
        if std::mem::replace(&mut slot.read_turn, driver.table.turn) == driver.table.turn {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let read = match slot.is_bulk {
            // It is likely to fill a large buffer, so it is spared the copy.
            true => into.fill(HIGH_WATER, |room| {
                net::recv(&slot.fd, room, RecvFlags::empty()).map(|it| it.0.0)
            }),
            false => net::recv(&slot.fd, &mut driver.scratch[..], RecvFlags::empty())
                .map(|it| it.0)
                .inspect(|&count| into.extend(&driver.scratch[..count])),
        };
        slot.is_bulk = read.is_ok_and(|count| count >= HIGH_WATER / 2);
        into.release_if_empty();
        match read {
            Ok(0) => {
                slot.at_end = true;
                Poll::Ready(slot.check().map(|()| 0))
            }
            Ok(count) => {
                // A short read emptied the socket, which saves the read that would say so.
                slot.readable = slot.hung_up || count == driver.scratch.len();
                slot.by_ring = ring_moves_data && count < SMALL_READ;
                Poll::Ready(Ok(count))
            }
            Err(Errno::AGAIN) => {
                slot.readable = false;
                slot.by_ring = ring_moves_data && is_first;
                slot.check()?;
                self.wait_to_read(driver, cx)
            }
            Err(errno) => {
                slot.fail(errno.raw_os_error());
                Poll::Ready(Err(errno.into()))
            }
        }
    }

    /// Has the next [`Socket::poll_recv`] be pending only if there is nothing to read, and not because
    /// the socket has had its read in this turn.
    #[inline]
    pub(crate) fn allow_read(&self) {
        driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            if slot.read_turn == driver.table.turn {
                slot.read_turn = slot.read_turn.wrapping_sub(1);
            }
        });
    }

    /// Up to `limit` bytes that have arrived, without a copy. None leaves all else, and the waiting,
    /// to [`Socket::poll_recv`].
    pub(super) fn try_splice(&self, limit: u64) -> Option<Spliced> {
        let is_ready = driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            let was_by_ring = std::mem::take(&mut slot.by_ring);
            slot.readable |= was_by_ring;
            let is_direct = slot.receive == Receive::Off && slot.inbound.is_empty();
            let is_ready =
                is_direct && slot.readable && !slot.at_end && slot.read_turn != driver.table.turn;
            if was_by_ring {
                driver.table.touch(self.key);
            }
            is_ready
        });
        let mut spliced = is_ready.then(Spliced::new)??;
        driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            match spliced.fill(slot.fd.as_fd(), limit) {
                Ok(1..) => slot.read_turn = driver.table.turn,
                // Urgent data ends a splice too, so a read must tell whether it is the end.
                Ok(0) | Err(Errno::AGAIN | Errno::INVAL | Errno::NOSYS | Errno::PERM) => {}
                Err(errno) => slot.fail(errno.raw_os_error()),
            }
        });
        Some(spliced).filter(|it| it.len() > 0)
    }

    #[inline]
    fn wait_to_read<T>(&self, driver: &mut driver::Driver, cx: &mut Context<'_>) -> Poll<T> {
        let slot = &mut driver.table.slots[self.key as usize];
        slot.reader = Some(cx.waker().clone());
        if slot.receive == Receive::Off {
            driver.table.touch(self.key);
        }
        Poll::Pending
    }

    /// Queues all of `data`, which goes out when the running tasks have had their round.
    /// Callers bound the queue with [`Socket::poll_writable`], which also reports errors.
    #[inline]
    pub(crate) fn send(&self, data: &mut Buffer) {
        driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            if slot.error == 0 && !data.is_empty() {
                slot.outbound.append(data);
                driver.table.touch(self.key);
            }
        });
        data.release();
    }

    /// Sends what it can of `parts` at once if nothing is queued, and queues the rest.
    pub(super) fn send_parts(&self, parts: &[IoSlice<'_>]) {
        driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            let mut sent = 0;
            if slot.error == 0
                && slot.writable
                && slot.outbound.is_empty()
                && std::mem::replace(&mut slot.write_turn, driver.table.turn) != driver.table.turn
            {
                match net::sendmsg(
                    &slot.fd,
                    parts,
                    &mut SendAncillaryBuffer::default(),
                    SendFlags::NOSIGNAL,
                ) {
                    Ok(count) => (sent, slot.sent) = (count, slot.sent.wrapping_add(count as u32)),
                    Err(Errno::AGAIN) => {}
                    Err(errno) => slot.fail(errno.raw_os_error()),
                }
            }
            let rest = parts.iter().map(|it| it.len()).sum::<usize>() - sent;
            if slot.error == 0 && rest > 0 {
                slot.outbound.reserve(rest);
                for part in parts {
                    slot.outbound.extend(&part[sent.min(part.len())..]);
                    sent = sent.saturating_sub(part.len());
                }
                driver.table.touch(self.key);
            }
        });
    }

    /// Ready once [`Socket::send_parts`] would send at once.
    pub(super) fn poll_direct_turn(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        std::task::ready!(self.poll_flush(cx))?;
        if driver::with(|driver| {
            driver.table.slots[self.key as usize].write_turn == driver.table.turn
        }) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    /// Ready while less than [`HIGH_WATER`] is queued.
    #[inline]
    pub(crate) fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_until(cx, |slot| slot.outbound.len() < HIGH_WATER)
    }

    /// Ready once the kernel has taken all that was queued.
    pub(crate) fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_until(cx, |slot| slot.outbound.is_empty())
    }

    #[inline]
    fn poll_until(
        &self,
        cx: &mut Context<'_>,
        condition: impl FnOnce(&Slot) -> bool,
    ) -> Poll<io::Result<()>> {
        self.with(|slot| {
            slot.check()?;
            if condition(slot) {
                return Poll::Ready(Ok(()));
            }
            slot.writer = Some(cx.waker().clone());
            Poll::Pending
        })
    }

    /// Sends the queue and then some of `data`, which is not copied, and says how much of it.
    pub(crate) fn poll_send_slice(
        &self,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_direct(cx, |slot| {
            let parts = [IoSlice::new(&slot.outbound), IoSlice::new(data)];
            let control = &mut SendAncillaryBuffer::default();
            let count = net::sendmsg(&slot.fd, &parts, control, SendFlags::NOSIGNAL)?;
            let queued = count.min(slot.outbound.len());
            slot.note_sent(queued);
            Some(count - queued).filter(|&n| n > 0).ok_or(Errno::AGAIN)
        })
    }

    /// Sends the queue and then up to `len` bytes of `file`, and says how many of those.
    /// None at all means that the file ends at `offset`.
    pub(super) fn poll_send_file(
        &self,
        cx: &mut Context<'_>,
        file: BorrowedFd<'_>,
        mut offset: u64,
        len: usize,
    ) -> Poll<io::Result<usize>> {
        self.poll_direct(cx, |slot| {
            slot.send_queue()?;
            rustix::fs::sendfile(&slot.fd, file, Some(&mut offset), len)
        })
    }

    /// Sends the queue and then some of `spliced`, and says how much of that.
    pub(crate) fn poll_send_spliced(
        &self,
        cx: &mut Context<'_>,
        spliced: &mut Spliced,
    ) -> Poll<io::Result<usize>> {
        self.poll_direct(cx, |slot| {
            slot.send_queue()
                .and_then(|()| spliced.drain(slot.fd.as_fd()))
        })
    }

    /// Makes a sending system call, at most once a turn.
    fn poll_direct(
        &self,
        cx: &mut Context<'_>,
        call: impl FnOnce(&mut Slot) -> Result<usize, Errno>,
    ) -> Poll<io::Result<usize>> {
        std::task::ready!(self.poll_until(cx, |slot| slot.writable))?;
        driver::with(|driver| {
            let slot = &mut driver.table.slots[self.key as usize];
            if std::mem::replace(&mut slot.write_turn, driver.table.turn) == driver.table.turn {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            match call(slot) {
                Ok(count) => {
                    slot.sent = slot.sent.wrapping_add(count as u32);
                    Poll::Ready(Ok(count))
                }
                Err(Errno::AGAIN) => {
                    slot.writer = Some(cx.waker().clone());
                    driver.table.block(self.key);
                    Poll::Pending
                }
                Err(errno) => Poll::Ready(Err(errno.into())),
            }
        })
    }

    /// Sends the queue, and tells the peer that nothing more will come.
    pub(crate) fn poll_shutdown(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|slot| {
            // Held back for a moment, the last bytes share their packet with the FIN.
            if !slot.outbound.is_empty()
                && let Ok(count) = net::send(
                    &slot.fd,
                    &slot.outbound,
                    SendFlags::NOSIGNAL | SendFlags::MORE,
                )
            {
                slot.note_sent(count);
            }
        });
        std::task::ready!(self.poll_flush(cx))?;
        let _ = self.with_fd(|fd| net::shutdown(fd, net::Shutdown::Write));
        Poll::Ready(Ok(()))
    }

    /// After [`Socket::poll_shutdown`], how much a reset would still keep from the peer.
    pub(crate) fn undelivered(&self) -> usize {
        self.with(|slot| slot.queued_in_kernel().saturating_sub(1))
    }

    /// Has TCP probe after this much silence, and give up a minute later.
    pub(crate) fn keep_alive(&self, silence: Duration) -> io::Result<()> {
        self.with_fd(|fd| socket2::SockRef::from(&fd).set_tcp_keepalive(&probes_after(silence)))
    }

    pub(crate) fn set_low_water(&self, bytes: u16) -> io::Result<()> {
        let value = libc::c_int::from(bytes.max(1));
        // SAFETY: the option takes an int.
        self.with_fd(|fd| unsafe { super::sockopt::set(fd, libc::SO_RCVLOWAT, &value) })
    }

    /// Makes the close a reset, so that the peer cannot take it for an orderly end.
    pub(crate) fn reset_on_close(&self) {
        let _ = self.with_fd(|fd| net::sockopt::set_socket_linger(fd, Some(Duration::ZERO)));
    }

    /// Whether the connection failed because the peer stopped taking bytes.
    pub(crate) fn timed_out(&self) -> bool {
        self.with(|slot| slot.error == libc::ETIMEDOUT)
    }

    fn with_fd<T>(&self, f: impl FnOnce(BorrowedFd<'_>) -> T) -> T {
        self.with(|slot| f(slot.fd.as_fd()))
    }

    #[inline]
    fn with<T>(&self, f: impl FnOnce(&mut Slot) -> T) -> T {
        driver::with(|driver| f(&mut driver.table.slots[self.key as usize]))
    }
}

pub(crate) fn probes_after(silence: Duration) -> socket2::TcpKeepalive {
    let probes = socket2::TcpKeepalive::new().with_time(silence);
    probes
        .with_interval(Duration::from_secs(10))
        .with_retries(6)
}

impl Drop for Socket {
    fn drop(&mut self) {
        driver::close(self.key);
    }
}
