//! HEADERS (RFC 9113 §6.2), and the field blocks that it begins.

use std::mem;

use super::{
    END_HEADERS, END_STREAM, HAS_PRIORITY, HEADER_LEN, HEADERS, Header, continuation, data,
    header_bytes, priority, take, take_array,
};
use crate::http2::connection::{Outcome, Reading, Step};
use crate::http2::settings::MIN_FRAME_SIZE;
use crate::http2::stream::{Found, State, Stream};
use crate::http2::{
    Connection, ConnectionError, ErrorCode, Event, FieldSink, Request, StreamError, StreamKey,
};
use crate::message::{Framing, Refusal, Section};

/// What a HEADERS frame says of its block.
#[derive(Clone, Copy, Debug)]
pub(in crate::http2) struct Block {
    pub(in crate::http2) stream_id: u32,
    ends_stream: bool,
    depends_on_itself: bool,
}

/// What is still to come of a HEADERS or CONTINUATION frame.
#[derive(Clone, Copy, Debug)]
pub(in crate::http2) struct PartialFragment {
    content: u32,
    padding: u32,
    ends_block: bool,
}

impl Connection {
    #[inline]
    pub(in crate::http2) fn handle_headers(
        &mut self,
        header: Header,
        payload: &mut &[u8],
        sink: &mut impl FieldSink,
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        let stream_id = header.stream_id;
        // §5.1.1
        if stream_id.is_multiple_of(2) {
            return Err(ConnectionError::protocol(
                "HEADERS on a stream whose number is not odd",
            ));
        }
        let fixed = if header.has(HAS_PRIORITY) {
            priority::LEN
        } else {
            0
        };
        let Some((content, padding)) = header.unpad(payload, fixed)? else {
            return Ok(Step::Incomplete);
        };
        let depends_on_itself =
            fixed > 0 && take_array(payload).map(priority::dependency) == Some(stream_id);
        let block = Block {
            stream_id,
            ends_stream: header.has(END_STREAM),
            depends_on_itself,
        };
        self.check_block_size(content)?;
        // Nearly every block is whole in the input, and is decoded where it lies.
        if header.has(END_HEADERS)
            && let Some(whole) = payload.split_off(..(content + padding) as usize)
        {
            return self.handle_block(block, &whole[..content as usize], sink, out);
        }
        self.block = Some(block);
        self.expect_fragment(header, content, padding);
        Ok(Step::Continue)
    }

    #[inline]
    pub(super) fn check_block_size(&self, more: u32) -> Result<(), ConnectionError> {
        if self.fragments.len() + more as usize > self.settings.max_block_size() {
            return Err(ConnectionError::calm(
                "a field block is far larger than SETTINGS_MAX_HEADER_LIST_SIZE",
            ));
        }
        Ok(())
    }

    pub(super) fn expect_fragment(&mut self, header: Header, content: u32, padding: u32) {
        self.reading = Reading::Fragment(PartialFragment {
            content,
            padding,
            ends_block: header.has(END_HEADERS),
        });
    }

    #[cold]
    pub(in crate::http2) fn read_fragment(
        &mut self,
        mut partial: PartialFragment,
        input: &mut &[u8],
        sink: &mut impl FieldSink,
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        self.fragments
            .extend_from_slice(take(input, &mut partial.content));
        take(input, &mut partial.padding);
        if partial.content + partial.padding > 0 {
            self.reading = Reading::Fragment(partial);
            return Ok(Step::Incomplete);
        }
        self.reading = Reading::Header;
        let Some(block) = self.block.take_if(|_| partial.ends_block) else {
            return Ok(Step::Continue);
        };
        let mut fragments = mem::take(&mut self.fragments);
        let outcome = self.handle_block(block, &fragments, sink, out);
        fragments.clear();
        self.fragments = fragments;
        outcome
    }

    /// §4.3: a block is decoded whatever becomes of it, to keep the tables in step.
    fn handle_block(
        &mut self,
        block: Block,
        encoded: &[u8],
        sink: &mut impl FieldSink,
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        let found = self.streams.find(block.stream_id);
        let is_trailers = !matches!(found, Found::Idle);
        let mut section = Section::new(
            sink,
            &mut self.scratch,
            self.settings.max_header_list_size,
            is_trailers,
        );
        self.decoder
            .decode(encoded, |field| section.add(field))
            .map_err(|error| ConnectionError::new(ErrorCode::COMPRESSION_ERROR, error.reason()))?;
        let mut verdict = section.finish();
        if block.depends_on_itself {
            verdict = Err(Refusal::Malformed(priority::DEPENDS_ON_ITSELF));
        }
        let result = match found {
            Found::Idle => {
                self.streams.claim(block.stream_id);
                // §6.8: the peer learns from GOAWAY that the stream was not processed.
                if self.streams.is_cut_off() {
                    return Ok(self.budgets.charge_reset().map(|()| Step::Continue)?);
                }
                if matches!(verdict, Err(Refusal::Oversized)) {
                    self.budgets.charge_reset()?;
                }
                self.open_stream(block, verdict)
            }
            Found::Live(key) => self.accept_trailers(key, block, verdict),
            Found::Abandoned => {
                return Ok(self.budgets.charge_frames(1).map(|()| Step::Continue)?);
            }
            // §5.1.1
            Found::Closed if self.streams.was_skipped(block.stream_id) => {
                return Err(ConnectionError::protocol(
                    "a new stream's number is lower than an earlier one",
                ));
            }
            Found::Closed => {
                return Err(ConnectionError::new(
                    ErrorCode::STREAM_CLOSED,
                    "HEADERS on a closed stream",
                ));
            }
        };
        result.or_else(|error| self.stream_error(block.stream_id, error, out))
    }

    #[inline]
    fn open_stream(
        &mut self,
        block: Block,
        verdict: Result<Framing, Refusal>,
    ) -> Result<Step<'static>, StreamError> {
        let framing = match verdict {
            Ok(framing) => framing,
            Err(Refusal::Oversized) => Framing::default(),
            Err(Refusal::Malformed(reason)) => return Err(StreamError::protocol(reason)),
        };
        if block.ends_stream {
            data::check_complete(framing.content_length)?;
        }
        // §5.1.2
        if self.streams.len() >= self.settings.max_concurrent_streams as usize {
            return Err(StreamError::new(
                ErrorCode::REFUSED_STREAM,
                "a stream exceeds SETTINGS_MAX_CONCURRENT_STREAMS",
            ));
        }
        let stream = self.streams.insert(Stream {
            id: block.stream_id,
            state: if block.ends_stream {
                State::Received
            } else {
                State::Open
            },
            has_sent_head: false,
            send_window: self.stream_send_window.into(),
            receive_window: self.stream_receive_window.into(),
            released: 0,
            growth: 0,
            expected: framing.content_length,
        });
        Ok(Step::Emit(Event::Request(Request {
            stream,
            is_complete: block.ends_stream,
            content_length: framing.content_length,
            expects_continue: framing.expects_continue && !block.ends_stream,
            is_oversized: verdict.is_err(),
        })))
    }

    fn accept_trailers(
        &mut self,
        key: StreamKey,
        block: Block,
        verdict: Result<Framing, Refusal>,
    ) -> Result<Step<'static>, StreamError> {
        // §5.1
        let Some(stream) = self
            .streams
            .get(key)
            .filter(|stream| stream.state != State::Received)
        else {
            return Err(StreamError::new(
                ErrorCode::STREAM_CLOSED,
                "HEADERS follows the end of its stream",
            ));
        };
        // §8.1
        if !block.ends_stream {
            return Err(StreamError::protocol("trailers do not end their stream"));
        }
        verdict.map_err(|refusal| match refusal {
            Refusal::Oversized => {
                StreamError::protocol("trailers exceed SETTINGS_MAX_HEADER_LIST_SIZE")
            }
            Refusal::Malformed(reason) => StreamError::protocol(reason),
        })?;
        data::check_complete(stream.expected)?;
        let is_wanted = stream.state == State::Open;
        self.end_request(key);
        Ok(if is_wanted {
            Step::Emit(Event::Trailers(key))
        } else {
            Step::Continue
        })
    }
}

/// Frames the block that `write_block` appends.
#[inline(always)]
pub(in crate::http2) fn encode(
    stream_id: u32,
    is_last: bool,
    out: &mut Vec<u8>,
    write_block: impl FnOnce(&mut Vec<u8>),
) {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER_LEN]);
    write_block(out);
    let mut len = out.len() - start - HEADER_LEN;
    let mut flags = if is_last { END_STREAM } else { 0 };
    if len <= MIN_FRAME_SIZE as usize {
        flags |= END_HEADERS;
    } else {
        len = MIN_FRAME_SIZE as usize;
        let rest = out.split_off(start + HEADER_LEN + len);
        continuation::encode(stream_id, &rest, out);
    }
    out[start..start + HEADER_LEN].copy_from_slice(&header_bytes(len, HEADERS, flags, stream_id));
}
