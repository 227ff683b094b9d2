//! A bounded byte channel between two parties on one worker.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::budget::WindowCharge;
use super::{Error, Headers, Result};
use crate::io::{Buffer, HIGH_WATER, Spliced};

const BLOCK: usize = 2 * HIGH_WATER;

/// `length` is that of all the content, if it is known.
pub(super) fn pipe(length: Option<u64>) -> (PipeWriter, PipeReader) {
    let state = Rc::new(RefCell::new(State {
        untaken: length.and_then(|length| length.try_into().ok()),
        ..State::default()
    }));
    (PipeWriter(state.clone()), PipeReader(state))
}

#[derive(Default)]
struct State {
    /// Pieces are joined as they come, so many small ones cost no more than one large one.
    data: Buffer,
    /// Comes before `data`. A reader takes one block at a time, however much has gathered.
    blocks: VecDeque<Buffer>,
    /// Comes before both.
    spliced: Option<Spliced>,
    takes_spliced: bool,
    untaken: Option<usize>,
    charge: WindowCharge,
    end: Option<Result<Option<Headers>>>,
    reader: Option<Waker>,
    writer: Option<Waker>,
    wanted: bool,
    abandoned: bool,
    consumed: usize,
    /// Taken since the reader last had to wait, and before that.
    streak: usize,
    caught_up: usize,
}

impl State {
    fn note_taken(&mut self, len: usize) {
        self.consumed = self.consumed.saturating_add(len);
        self.streak = self.streak.saturating_add(len);
        if let Some(untaken) = &mut self.untaken {
            *untaken = untaken.saturating_sub(len);
            self.charge.shrink_to(*untaken);
        }
        wake(&mut self.writer);
    }
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

/// Feeds a [`Body`](super::Body). Dropping it before [`PipeWriter::finish`] fails the body.
pub(crate) struct PipeWriter(Rc<RefCell<State>>);

impl PipeWriter {
    /// Adds content, or discards it if the body was dropped.
    pub(crate) fn push(&self, data: &[u8]) {
        let state = &mut *self.0.borrow_mut();
        if !state.abandoned && !data.is_empty() {
            if state.data.len() >= BLOCK {
                state.blocks.push_back(std::mem::take(&mut state.data));
            }
            state.data.extend(data);
            wake(&mut state.reader);
        }
    }

    /// As [`PipeWriter::push`], but takes the buffer itself if nothing waits.
    pub(crate) fn push_all(&self, data: &mut Buffer) {
        if self.0.borrow().data.is_empty() && !self.is_abandoned() {
            let state = &mut *self.0.borrow_mut();
            state.data.append(data);
            return wake(&mut state.reader);
        }
        self.push(data);
        data.release();
    }

    /// Whether the reader takes content in that form. It may be pushed while the body is not full.
    pub(crate) fn takes_spliced(&self) -> bool {
        self.0.borrow().takes_spliced
    }

    pub(crate) fn push_spliced(&self, spliced: Spliced) {
        let state = &mut *self.0.borrow_mut();
        state.spliced = Some(spliced);
        wake(&mut state.reader);
    }

    /// Ends the body well.
    pub(crate) fn finish(&self, trailers: Option<Headers>) {
        self.end(Ok(trailers));
    }

    /// Ends the body with an error, which the reader sees after the content so far.
    pub(crate) fn fail(&self, error: Error) {
        self.end(Err(error));
    }

    fn end(&self, end: Result<Option<Headers>>) {
        let state = &mut *self.0.borrow_mut();
        state.end.get_or_insert(end);
        wake(&mut state.reader);
    }

    /// Has the task woken when the reader first asks, takes content, or goes away.
    pub(crate) fn register(&self, cx: &Context<'_>) {
        self.0.borrow_mut().writer = Some(cx.waker().clone());
    }

    /// Whether the reader is far enough behind that the writer should wait.
    pub(crate) fn is_full(&self) -> bool {
        let state = self.0.borrow();
        let limit = if state.takes_spliced { 1 } else { HIGH_WATER };
        state.data.len() >= limit || !state.blocks.is_empty() || state.spliced.is_some()
    }

    /// Whether the reader has asked for content yet, which is when `100 Continue` is due.
    pub(crate) fn is_wanted(&self) -> bool {
        self.0.borrow().wanted
    }

    /// Whether the body was dropped.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.0.borrow().abandoned
    }

    /// The bytes that the reader has taken since the last call.
    pub(crate) fn take_consumed(&self) -> usize {
        std::mem::take(&mut self.0.borrow_mut().consumed)
    }

    /// The same, counting only those after which it has had to wait for more.
    pub(crate) fn take_caught_up(&self) -> usize {
        std::mem::take(&mut self.0.borrow_mut().caught_up)
    }

    /// Asks the worker's budget to let `wanted` bytes wait here in place of `current`, and says how
    /// many more may. They are charged until the body has no use for them.
    pub(crate) fn reserve(&self, current: usize, wanted: usize) -> usize {
        let state = &mut *self.0.borrow_mut();
        let useful = wanted.min(state.untaken.unwrap_or(usize::MAX));
        state.charge.add_up_to(useful.saturating_sub(current))
    }

    /// Gives up to `bytes` of that back if other bodies need them, and says how many.
    pub(crate) fn unreserve(&self, bytes: usize) -> usize {
        self.0.borrow_mut().charge.yield_up_to(bytes)
    }
}

impl Drop for PipeWriter {
    fn drop(&mut self) {
        if self.0.borrow().end.is_none() {
            self.fail(Error::bad_request("the body was cut short"));
        }
    }
}

pub(super) struct PipeReader(Rc<RefCell<State>>);

impl PipeReader {
    pub(super) fn poll_chunk(&self, cx: &Context<'_>) -> Poll<Result<Option<Bytes>>> {
        let state = &mut *self.0.borrow_mut();
        if !std::mem::replace(&mut state.wanted, true) {
            wake(&mut state.writer);
        }
        if !state.data.is_empty() || state.spliced.is_some() {
            let data = state.spliced.take().map(Spliced::into_buffer).transpose()?;
            let data = data.or_else(|| state.blocks.pop_front());
            let data = data.unwrap_or_else(|| std::mem::take(&mut state.data));
            state.note_taken(data.len());
            return Poll::Ready(Ok(Some(data.into_bytes())));
        }
        match &mut state.end {
            Some(Ok(_)) => {
                state.charge.shrink_to(0);
                Poll::Ready(Ok(None))
            }
            Some(Err(error)) => Poll::Ready(Err(std::mem::replace(error, error.echo()))),
            None => {
                if state.streak > 0 {
                    let streak = std::mem::take(&mut state.streak);
                    state.caught_up = state.caught_up.saturating_add(streak);
                    wake(&mut state.writer);
                }
                state.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    pub(super) fn try_splice(&self) -> Option<Spliced> {
        let state = &mut *self.0.borrow_mut();
        state.takes_spliced = true;
        state
            .spliced
            .take()
            .inspect(|it| state.note_taken(it.len()))
    }

    pub(super) fn take_trailers(&self) -> Option<Headers> {
        self.0.borrow_mut().end.as_mut()?.as_mut().ok()?.take()
    }
}

impl Drop for PipeReader {
    fn drop(&mut self) {
        let state = &mut *self.0.borrow_mut();
        state.abandoned = true;
        (state.data, state.blocks, state.charge) = Default::default();
        (state.spliced, state.takes_spliced) = (None, false);
        wake(&mut state.writer);
    }
}
