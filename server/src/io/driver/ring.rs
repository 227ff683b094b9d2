//! The io_uring back ends.
//!
//! The kernel never keeps a pointer to a task's memory. Receives land in [`Provided`] buffers,
//! which live as long as the ring. Sends carry `MSG_DONTWAIT`, so each is over when the
//! `io_uring_enter` that submitted it returns; a socket that was full is then polled for room.

use std::io;
use std::os::fd::{AsRawFd, IntoRawFd};

use io_uring::squeue::{Entry, Flags};
use io_uring::types::Fd;
use io_uring::{EnterFlags, IoUring, cqueue, opcode};

use super::epoll::Epoll;
use super::provided::{self, Provided};
use super::{Receive, Table, Token};
use crate::io::HIGH_WATER;

/// Small enough for a memlock limit of 64 KiB. Old kernels and new ones charge rings to that limit.
const PLAIN_ENTRIES: u32 = 128;
const TUNED_ENTRIES: u32 = 256;

/// Ends a multishot receive, which could otherwise take every provided buffer in one turn.
const RECEIVE_LIMIT: u32 = 2 * HIGH_WATER as u32;

const RECEIVE: u8 = 1;
const SEND: u8 = 2;
const POLL_IN: u8 = 3;
const POLL_OUT: u8 = 4;
const SIDE_POLL: u64 = 5 << 60;
const IGNORED: u64 = 0;

pub(super) struct Ring {
    // Declared first, so that it closes before the buffers are unmapped.
    ring: IoUring,
    /// Present on a tuned ring.
    buffers: Option<Provided>,
    /// [`RECEIVE_LIMIT`] since Linux 6.17, and before that 0 for none.
    receive_limit: u32,
    /// The slots whose sends this turn submits.
    sending: Vec<u32>,
    /// Completions that were collected early to make room, and are applied in order later.
    early: Vec<cqueue::Entry>,
    /// The list of changed slots that the table is not using.
    spare: Vec<u32>,
    /// Watches for room in sockets whose peer has half-closed. The ring cannot: it adds POLLRDHUP
    /// to every poll, which on such a socket completes at once.
    side: Epoll,
    is_polling_side: bool,
}

impl Ring {
    pub(super) fn tuned() -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_coop_taskrun()
            .setup_submit_all()
            .setup_cqsize(8 * TUNED_ENTRIES)
            .build(TUNED_ENTRIES)?;
        // SAFETY: the two are dropped together. With DEFER_TASKRUN the kernel receives only
        // while this thread is in `enter`, and work left at exit is cancelled, not run.
        let buffers = unsafe { Provided::register(&ring)? };
        let mut ring = Self::new(ring, Some(buffers))?;
        // A kernel that does not know the limit says EINVAL before it looks for the descriptor.
        let probe = opcode::RecvMulti::new(Fd(-1), provided::GROUP).total_len(RECEIVE_LIMIT);
        ring.push(probe.build().user_data(IGNORED))?;
        ring.enter(false)?;
        if ring.ring.completion().any(|c| c.result() == -libc::EBADF) {
            ring.receive_limit = RECEIVE_LIMIT;
        }
        Ok(ring)
    }

    pub(super) fn plain() -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_cqsize(8 * PLAIN_ENTRIES)
            .build(PLAIN_ENTRIES)?;
        // The probe came with Linux 5.6, as did all else that we ask of the ring.
        let mut probe = io_uring::Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        Self::new(ring, None)
    }

    fn new(ring: IoUring, buffers: Option<Provided>) -> io::Result<Self> {
        let mut ring = Self {
            ring,
            buffers,
            receive_limit: 0,
            sending: Vec::new(),
            early: Vec::new(),
            spare: Vec::new(),
            side: Epoll::new()?,
            is_polling_side: false,
        };
        // A sandbox may allow the set-up and forbid the use.
        ring.enter(false)?;
        Ok(ring)
    }

    pub(super) fn moves_data(&self) -> bool {
        self.buffers.is_some()
    }

    pub(super) fn turn(&mut self, table: &mut Table, is_idle: impl Fn() -> bool) -> io::Result<()> {
        let mut changed = std::mem::replace(&mut table.changed, std::mem::take(&mut self.spare));
        let mut awaited = false;
        for key in changed.drain(..) {
            awaited |= self.prepare(table, key)?;
        }
        self.spare = changed;
        if !std::mem::replace(&mut self.is_polling_side, true) {
            let poll = opcode::PollAdd::new(Fd(self.side.fd.as_raw_fd()), libc::POLLIN as u32);
            self.push(poll.build().user_data(SIDE_POLL))?;
        }

        // A send that succeeds posts no completion, so whoever awaits one must not sleep on it.
        self.enter(!awaited && self.early.is_empty() && is_idle())?;
        self.collect(table)?;
        for key in self.sending.drain(..) {
            let slot = &mut table.slots[key as usize];
            if std::mem::take(&mut slot.sending) {
                slot.note_sent(slot.outbound.len());
            }
        }
        if !self.is_polling_side {
            self.side.collect(table, false)?;
        }
        Ok(())
    }

    /// Queues what one slot needs. Returns whether a task awaits the send.
    fn prepare(&mut self, table: &mut Table, key: u32) -> io::Result<bool> {
        if !self.moves_data() || table.slots[key as usize].closing {
            table.send_directly(key);
        }
        let slot = &mut table.slots[key as usize];
        slot.changed = false;
        let (fd, token) = (Fd(slot.fd.as_raw_fd()), slot.token);
        if slot.closing {
            return self.close(table, key).map(|()| false);
        }

        if slot.can_send() {
            // WAITALL makes a short send count as a failure, which does post its length.
            let flags = libc::MSG_DONTWAIT | libc::MSG_WAITALL | libc::MSG_NOSIGNAL;
            let len = slot.outbound.len().try_into().map_err(io::Error::other)?;
            let send = opcode::Send::new(fd, slot.outbound.as_ptr(), len).flags(flags);
            let send = send.build().flags(Flags::SKIP_SUCCESS);
            self.push(send.user_data(token.pack(SEND)))?;
            slot.sending = true;
            self.sending.push(key);
        } else if !slot.writable && !slot.polling_out && slot.hung_up {
            if let Err(errno) = self.side.watch_for_room(slot) {
                slot.fail(errno.raw_os_error());
            }
        } else if !slot.writable && !slot.polling_out {
            let poll = opcode::PollAdd::new(fd, libc::POLLOUT as u32);
            self.push(poll.build().user_data(token.pack(POLL_OUT)))?;
            slot.polling_out = true;
        }

        match slot.receive {
            Receive::Armed if !slot.by_ring => {
                self.cancel(token.pack(RECEIVE))?;
                slot.receive = Receive::Cancelling;
            }
            Receive::Off if slot.reader.is_some() && slot.by_ring => {
                let receive =
                    opcode::RecvMulti::new(fd, provided::GROUP).total_len(self.receive_limit);
                self.push(receive.build().user_data(token.pack(RECEIVE)))?;
                slot.receive = Receive::Armed;
            }
            Receive::Off if !slot.by_ring && !slot.readable && !slot.polling_in => {
                let poll = opcode::PollAdd::new(fd, libc::POLLIN as u32);
                self.push(poll.build().user_data(token.pack(POLL_IN)))?;
                slot.polling_in = true;
            }
            _ => {}
        }
        Ok(slot.sending && slot.writer.is_some())
    }

    /// A pending request holds its file open, so those are cancelled first.
    fn close(&mut self, table: &mut Table, key: u32) -> io::Result<()> {
        let slot = table.slots.remove(key as usize);
        for (pending, tag) in [
            (slot.receive == Receive::Armed, RECEIVE),
            (slot.polling_in, POLL_IN),
            (slot.polling_out, POLL_OUT),
        ] {
            if pending {
                self.cancel(slot.token.pack(tag))?;
            }
        }
        if self.moves_data() {
            let close = opcode::Close::new(Fd(slot.fd.into_raw_fd()));
            self.push(close.build().user_data(IGNORED))?;
        }
        Ok(())
    }

    fn cancel(&mut self, target: u64) -> io::Result<()> {
        self.push(opcode::AsyncCancel::new(target).build().user_data(IGNORED))
    }

    #[inline]
    fn push(&mut self, entry: Entry) -> io::Result<()> {
        // SAFETY: only a send points to memory, that of its slot's `outbound`. The turn that
        // pushes it also submits it, and touches that buffer only afterwards. If `enter` fails
        // instead, the driver is marked broken and never enters again.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(false)?;
            self.early.extend(self.ring.completion());
        }
        Ok(())
    }

    /// Submits everything that is queued and runs the kernel's deferred work.
    fn enter(&mut self, mut sleep: bool) -> io::Result<()> {
        loop {
            let queued = self.ring.submission().len() as u32;
            let mut flags = EnterFlags::GETEVENTS.bits();
            if self.ring.params().is_feature_no_iowait() {
                // Otherwise `top` shows an idle worker's core as waiting for I/O.
                flags |= EnterFlags::NO_IOWAIT.bits();
            }
            let submitter = self.ring.submitter();
            // SAFETY: no argument is passed, and `push` answers for the entries.
            let result = unsafe { submitter.enter::<()>(queued, sleep.into(), flags, None) };
            match result {
                Ok(submitted) if submitted as u32 >= queued => return Ok(()),
                Ok(_) => {}
                Err(error) => match error.raw_os_error() {
                    // A full completion queue, a signal, or a passing lack of memory.
                    Some(libc::EBUSY | libc::EINTR | libc::EAGAIN) => {}
                    _ => return Err(error),
                },
            }
            self.early.extend(self.ring.completion());
            sleep = false;
        }
    }

    /// Applies every completion, those that overflowed the queue included.
    fn collect(&mut self, table: &mut Table) -> io::Result<()> {
        loop {
            for completion in self.early.drain(..).chain(self.ring.completion()) {
                self.is_polling_side &= completion.user_data() != SIDE_POLL;
                apply(&completion, table, self.buffers.as_mut());
            }
            if let Some(buffers) = &mut self.buffers {
                buffers.publish();
            }
            if !self.ring.submission().cq_overflow() {
                return Ok(());
            }
            self.enter(false)?;
        }
    }
}

#[inline]
fn apply(completion: &cqueue::Entry, table: &mut Table, buffers: Option<&mut Provided>) {
    let (token, tag) = Token::unpack(completion.user_data());
    let result = usize::try_from(completion.result()).map_err(|_| -completion.result());
    if let (Some(id), Some(buffers)) = (cqueue::buffer_select(completion.flags()), buffers) {
        let inbound = table.find(token).map(|slot| &mut slot.inbound);
        // SAFETY: both figures are this completion's, and each completion is applied once.
        unsafe { buffers.take(id, result.unwrap_or(0), inbound) };
    }
    let Some(slot) = table.find(token) else {
        return;
    };
    match tag {
        RECEIVE => {
            match result {
                Ok(0) => slot.at_end = true,
                Ok(_) | Err(libc::ENOBUFS | libc::ECANCELED) => {}
                Err(errno) => slot.fail(errno),
            }
            slot.wake_reader();
            if !cqueue::more(completion.flags()) {
                slot.receive = Receive::Off;
            }
            // A multishot receive has no backpressure, so a bulk sender is read on demand.
            if slot.by_ring && slot.inbound.len() > HIGH_WATER {
                slot.by_ring = false;
                slot.readable = true;
                table.touch(token.key);
            }
        }
        SEND => {
            slot.sending = false;
            table.sent(token.key, result);
        }
        POLL_IN | POLL_OUT => {
            slot.polling_in &= tag != POLL_IN;
            slot.polling_out &= tag != POLL_OUT;
            // It may have completed for another reason than the one that is awaited.
            table.touch(token.key);
            // If the request itself failed, the next system call will tell why.
            table.ready(token, result.unwrap_or(libc::POLLERR as usize) as u32);
        }
        _ => {}
    }
}
