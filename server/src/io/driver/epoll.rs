//! The epoll back end: edge-triggered readiness, and one system call for each read and send.

use std::io;
use std::os::fd::OwnedFd;

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::io::Errno;

use super::{Slot, Table, Token};

const EVENTS_PER_TURN: usize = 256;

pub(super) struct Epoll {
    pub(super) fd: OwnedFd,
    events: Vec<Event>,
}

impl Epoll {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            fd: epoll::create(CreateFlags::CLOEXEC)?,
            events: Vec::with_capacity(EVENTS_PER_TURN),
        })
    }

    pub(super) fn add(&self, slot: &Slot) -> io::Result<()> {
        let mut interest = EventFlags::IN | EventFlags::ET;
        if slot.is_stream {
            interest |= EventFlags::OUT | EventFlags::RDHUP;
        }
        let data = EventData::new_u64(slot.token.pack(0));
        Ok(epoll::add(&self.fd, &slot.fd, data, interest)?)
    }

    pub(super) fn turn(&mut self, table: &mut Table, is_idle: impl Fn() -> bool) -> io::Result<()> {
        for index in 0..table.changed.len() {
            let key = table.changed[index];
            table.send_directly(key);
            let slot = &mut table.slots[key as usize];
            slot.changed = false;
            if slot.closing {
                // Closing is not enough for a descriptor that has duplicates.
                if !slot.is_stream {
                    let _ = epoll::delete(&self.fd, &slot.fd);
                }
                table.slots.remove(key as usize);
            }
        }
        table.changed.clear();

        self.collect(table, is_idle())
    }

    /// Asks for one event when the socket has room, and for none about its input.
    pub(super) fn watch_for_room(&self, slot: &Slot) -> Result<(), Errno> {
        let data = EventData::new_u64(slot.token.pack(0));
        let interest = EventFlags::OUT | EventFlags::ONESHOT;
        match epoll::modify(&self.fd, &slot.fd, data, interest) {
            Err(Errno::NOENT) => epoll::add(&self.fd, &slot.fd, data, interest),
            result => result,
        }
    }

    pub(super) fn collect(&mut self, table: &mut Table, sleep: bool) -> io::Result<()> {
        let timeout = (!sleep).then(Timespec::default);
        match epoll::wait(&self.fd, spare_capacity(&mut self.events), timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        for Event { flags, data, .. } in self.events.drain(..) {
            table.ready(Token::unpack(data.u64()).0, flags.bits());
        }
        Ok(())
    }
}
