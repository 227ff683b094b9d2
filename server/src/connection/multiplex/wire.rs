//! What all streams of a connection write to.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Waker;

use reactor_protocol::message::StreamKey;

use super::Transport;
use crate::http::Link;
use crate::io::{Task, Tick};

pub(in crate::connection) struct Wire<T> {
    pub(in crate::connection) transport: T,
    pub(super) link: Rc<Link>,
    /// The connection's task.
    pub(in crate::connection) driver: Waker,
    /// Streams that have body bytes and a window of their own, in the order of their turns.
    pub(super) queue: VecDeque<StreamKey>,
    /// When a queued stream last had its turn.
    pub(super) queue_moved_at: Tick,
    /// The tasks that speak on accepted tunnels. One may outlive its stream.
    pub(super) tunnels: Vec<Task<()>>,
}

impl<T: Transport> Wire<T> {
    pub(super) fn new(transport: T, link: Rc<Link>) -> Self {
        Self {
            transport,
            link,
            driver: Waker::noop().clone(),
            queue: VecDeque::new(),
            queue_moved_at: Tick::now(),
            tunnels: Vec::new(),
        }
    }

    pub(super) fn enqueue(&mut self, key: StreamKey) {
        // Closed streams leave in batches, which keeps both time and memory linear.
        if self.queue.len() > 2 * self.transport.open_streams() {
            self.queue.retain(|&key| self.transport.is_open(key));
        }
        self.queue.push_back(key);
    }

    /// No stream may be open.
    pub(super) fn shrink(&mut self) {
        self.transport.shrink();
        self.queue = VecDeque::new();
        self.tunnels.retain(|tunnel| !tunnel.is_finished());
        self.tunnels.shrink_to_fit();
    }
}
