//! A bounded queue of lines and the thread that writes them out.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use reactor_server::host::ProcessCounters;

use crate::failure::{Context, Result};

/// About 40,000 access lines: enough to ride out a slow write. The writer holds as much again.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// Lines are written in pieces of about this size, so that a slow output shows progress.
const PIECE_BYTES: usize = 64 << 10;
/// An output that takes no piece for this long is stalled, and is not waited for.
const STALL: Duration = Duration::from_secs(2);

/// Somewhere that lines go.
pub(super) trait Output: Send + 'static {
    /// Its name in messages.
    fn name(&self) -> String;

    /// Writes whole lines, advancing `lines` past what was written.
    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()>;

    fn reopen(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The sending end. The writer ends once this is dropped and the lines are written.
pub(super) struct Queue(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    work: Condvar,
    progress: Condvar,
    counters: Arc<ProcessCounters>,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    unreported_drops: u64,
    reopen: bool,
    held: bool,
    closed: bool,
    /// Batches begun and ended by the writer, and pieces written.
    begun: u64,
    ended: u64,
    pieces: u64,
}

impl Queue {
    pub(super) fn start(output: impl Output, counters: &Arc<ProcessCounters>) -> Result<Arc<Self>> {
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            work: Condvar::new(),
            progress: Condvar::new(),
            counters: counters.clone(),
        });
        let writer = Writer {
            shared: shared.clone(),
            output,
            failing: false,
        };
        let thread = std::thread::Builder::new().name("log".to_owned());
        thread.spawn(|| writer.run()).cannot("start a log writer")?;
        Ok(Arc::new(Self(shared)))
    }

    /// Queues `count` whole lines, or drops and counts them if the queue is full.
    pub(super) fn push(&self, lines: &[u8], count: u64) {
        let mut state = self.0.lock();
        if state.lines.len() + lines.len() > MAX_QUEUED_BYTES {
            return self.0.count_drops(&mut state, count);
        }
        let writer_may_sleep = state.lines.is_empty();
        state.lines.extend_from_slice(lines);
        drop(state);
        if writer_may_sleep {
            self.0.work.notify_one();
        }
    }

    pub(super) fn reopen(&self) {
        self.0.lock().reopen = true;
        self.0.work.notify_one();
        self.await_queued();
    }

    pub(super) fn hold(&self, held: bool) {
        self.0.lock().held = held;
        self.0.work.notify_one();
    }

    /// Waits until what is queued is written, with any report of drops that it leads to.
    pub(super) fn flush(&self) {
        if self.await_queued() {
            self.await_queued();
        }
    }

    /// Waits for the work queued so far. False if the output is stalled.
    fn await_queued(&self) -> bool {
        let mut state = self.0.lock();
        let last = state.begun + u64::from(state.has_work());
        while state.ended < last {
            let before = (state.ended, state.pieces);
            let wait = self
                .0
                .progress
                .wait_timeout_while(state, STALL, |state| (state.ended, state.pieces) == before);
            let (next, wait) = wait.unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() {
                return false;
            }
            state = next;
        }
        true
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.0.lock().closed = true;
        self.0.work.notify_one();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn count_drops(&self, state: &mut State, count: u64) {
        state.unreported_drops += count;
        self.counters
            .dropped_log_lines
            .fetch_add(count, Ordering::Relaxed);
    }
}

impl State {
    fn has_work(&self) -> bool {
        self.reopen || !(self.held || self.lines.is_empty())
    }
}

struct Writer<O> {
    shared: Arc<Shared>,
    output: O,
    /// Whether the last write failed. A run of failures is reported once.
    failing: bool,
}

impl<O: Output> Writer<O> {
    fn run(mut self) {
        let mut batch = Vec::new();
        while let Some(reopen) = self.next_batch(&mut batch) {
            if reopen && let Err(error) = self.output.reopen() {
                tracing::error!("cannot reopen {}: {error}", self.output.name());
            }
            self.write(&batch);
            if !self.failing {
                self.report_drops();
            }
            batch.clear();
            self.shared.lock().ended += 1;
            self.shared.progress.notify_all();
        }
    }

    /// Takes the queued lines, and says whether to reopen first.
    fn next_batch(&self, batch: &mut Vec<u8>) -> Option<bool> {
        let wait = self.shared.work.wait_while(self.shared.lock(), |state| {
            !state.has_work() && !state.closed
        });
        let mut state = wait.unwrap_or_else(PoisonError::into_inner);
        if !state.has_work() {
            return None;
        }
        state.begun += 1;
        std::mem::swap(&mut state.lines, batch);
        Some(std::mem::take(&mut state.reopen))
    }

    fn write(&mut self, mut batch: &[u8]) {
        while !batch.is_empty() {
            let mut piece;
            (piece, batch) = batch.split_at(whole_lines(batch, PIECE_BYTES));
            let written = self.output.write(&mut piece);
            let mut state = self.shared.lock();
            state.pieces += 1;
            let lost = piece.iter().filter(|&&byte| byte == b'\n').count();
            self.shared.count_drops(&mut state, lost as u64);
            drop(state);
            self.shared.progress.notify_all();
            if let (Err(error), false) = (&written, self.failing) {
                tracing::error!("cannot write to {}: {error}", self.output.name());
            }
            self.failing = written.is_err();
        }
    }

    fn report_drops(&self) {
        let dropped = std::mem::take(&mut self.shared.lock().unreported_drops);
        if dropped > 0 {
            tracing::error!(
                "dropped {dropped} lines that {} did not take",
                self.output.name()
            );
        }
    }
}

/// The length of the whole lines that fit in `room`, or of the first line if not even it does.
pub(super) fn whole_lines(lines: &[u8], room: usize) -> usize {
    let is_end = |&byte: &u8| byte == b'\n';
    let fitting = lines[..room.min(lines.len())].iter().rposition(is_end);
    fitting
        .or_else(|| lines.iter().position(is_end))
        .map_or(lines.len(), |end| end + 1)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{SyncSender, sync_channel};

    use super::*;

    /// Stalls until the test receives.
    impl Output for SyncSender<Vec<u8>> {
        fn name(&self) -> String {
            "the test".to_owned()
        }

        fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
            self.send(std::mem::take(lines).to_vec())
                .map_err(io::Error::other)
        }
    }

    #[test]
    fn each_line_is_written_whole_or_counted() {
        let counters = Arc::new(ProcessCounters::default());
        let (sender, receiver) = sync_channel(0);
        let queue = Queue::start(sender, &counters).unwrap();
        let line = [&[b'x'; 999][..], b"\n"].concat();
        (0..20_000).for_each(|_| queue.push(&line, 1));
        drop(queue);

        let pieces: Vec<Vec<u8>> = receiver.iter().collect();
        assert!(pieces.iter().all(|piece| piece.len() % line.len() == 0));
        let written = pieces.concat().len();
        assert!(written <= 2 * MAX_QUEUED_BYTES);
        assert_eq!(
            written as u64 / 1000 + counters.dropped_log_lines.load(Ordering::Relaxed),
            20_000
        );
    }
}
