//! Compresses a body as it is read.

use std::cell::Cell;
use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::http::{Body, Error, Headers, Result, Source};
use crate::io::{TaskError, blocking};
use crate::web::header::grammar;

/// This much is compressed on the worker, in about the time that a hand-over would take.
pub(super) const MAX_INLINE: usize = 16 * 1024;
/// The most that is compressed in one step, and so the most that waits for a slow client.
const MAX_PIECE: usize = 128 * 1024;
/// A window of 256 KiB bounds an encoder's memory, and costs little on pages and API replies.
const WINDOW_BITS: u32 = 18;

thread_local! {
    static STREAMS: Cell<usize> = const { Cell::new(0) };
}

#[derive(Clone, Copy)]
pub(super) enum Coding {
    Zstd,
    Brotli,
    Gzip,
}

impl Coding {
    pub(super) fn named(name: &str) -> Option<Self> {
        match name {
            "zstd" => Some(Self::Zstd),
            "br" => Some(Self::Brotli),
            "gzip" => Some(Self::Gzip),
            _ => None,
        }
    }
}

pub(super) fn is_compressible(content_type: &str) -> bool {
    let media_type = grammar::essence(content_type).to_ascii_lowercase();
    let format = media_type.rsplit(['/', '+']).next().unwrap_or_default();
    // An event stream would keep one of `max_streams` for hours, to save a few bytes.
    (media_type.starts_with("text/") && format != "event-stream")
        || matches!(
            format,
            "json" | "x-ndjson" | "xml" | "yaml" | "javascript" | "wasm" | "ttf" | "otf"
        )
}

/// For what is compressed once and sent often, and so is worth more time.
pub(super) fn thoroughly(coding: Coding, bytes: &[u8]) -> io::Result<Vec<u8>> {
    Encoder::at(
        coding,
        Some(bytes.len()),
        Effort {
            zstd: 12,
            brotli: 8,
            gzip: 9,
            window_bits: 22,
        },
    )?
    .finish(bytes)
}

/// How many bodies from [`streamed`] this worker has.
pub(super) fn streams() -> usize {
    STREAMS.get()
}

pub(super) fn whole(coding: Coding, bytes: &[u8]) -> Result<Body> {
    let encoder = Encoder::new(coding, Some(bytes.len()))?;
    Ok(encoder.finish(bytes)?.into())
}

pub(super) fn streamed(coding: Coding, body: Body) -> Body {
    STREAMS.set(STREAMS.get() + 1);
    let source = Compressing {
        coding,
        body,
        held: Bytes::new(),
        failure: None,
        state: State::Idle(None),
    };
    Body::from_source(source, None)
}

/// The output of one step, and the encoder unless that was the last.
type Step = io::Result<(Vec<u8>, Option<Encoder>)>;

struct Compressing {
    coding: Coding,
    body: Body,
    /// What is left of a chunk that was larger than a piece.
    held: Bytes,
    /// An error of the body's, to follow the content that came before it.
    failure: Option<Error>,
    state: State,
}

enum State {
    /// The encoder is made when first needed, which for HEAD is never.
    Idle(Option<Encoder>),
    Busy(Pin<Box<dyn Future<Output = Result<Step, TaskError>>>>),
    Finished,
}

impl Source for Compressing {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        loop {
            let step = match &mut self.state {
                State::Finished => return Poll::Ready(Ok(None)),
                State::Busy(job) => ready!(job.as_mut().poll(cx))?,
                State::Idle(_) => {
                    let (piece, is_last) = ready!(self.poll_piece(cx))?;
                    let is_small = piece.len() <= MAX_INLINE;
                    let work = self.step(piece, is_last);
                    if !is_small {
                        self.state = State::Busy(Box::pin(blocking(work)));
                        continue;
                    }
                    work()
                }
            };
            let (output, encoder) = step?;
            self.state = encoder.map_or(State::Finished, |encoder| State::Idle(Some(encoder)));
            return Poll::Ready(Ok(Some(output.into())));
        }
    }

    fn take_trailers(&mut self) -> Option<Headers> {
        self.body.trailers().cloned()
    }
}

impl Compressing {
    /// All that the body has ready, up to a piece, and whether that is the last of it.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Vec<u8>, bool)>> {
        let mut piece = Vec::new();
        while piece.len() < MAX_PIECE && self.failure.is_none() {
            if self.held.is_empty() {
                match self.body.poll_chunk(cx) {
                    Poll::Ready(Ok(Some(chunk))) => self.held = chunk,
                    Poll::Ready(Ok(None)) => return Poll::Ready(Ok((piece, true))),
                    Poll::Ready(Err(error)) => self.failure = Some(error),
                    Poll::Pending => break,
                }
            }
            let len = self.held.len().min(MAX_PIECE - piece.len());
            piece.extend_from_slice(&self.held.split_to(len));
        }
        match piece.is_empty() {
            true => self
                .failure
                .take()
                .map_or(Poll::Pending, |error| Poll::Ready(Err(error))),
            false => Poll::Ready(Ok((piece, false))),
        }
    }

    fn step(&mut self, piece: Vec<u8>, is_last: bool) -> impl FnOnce() -> Step + Send + use<> {
        let (coding, state) = (self.coding, &mut self.state);
        let encoder = if let State::Idle(encoder) = state {
            encoder.take()
        } else {
            None
        };
        move || {
            let size = is_last.then_some(piece.len());
            let mut encoder = encoder.map_or_else(|| Encoder::new(coding, size), Ok)?;
            match is_last {
                true => Ok((encoder.finish(&piece)?, None)),
                false => Ok((encoder.flush(&piece)?, Some(encoder))),
            }
        }
    }
}

impl Drop for Compressing {
    fn drop(&mut self) {
        STREAMS.set(STREAMS.get() - 1);
    }
}

enum Encoder {
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Gzip(Box<flate2::write::GzEncoder<Vec<u8>>>),
}

struct Effort {
    zstd: i32,
    brotli: u32,
    gzip: u32,
    window_bits: u32,
}

impl Encoder {
    /// The levels are those past which the time grows much faster than the saving.
    fn new(coding: Coding, size: Option<usize>) -> io::Result<Self> {
        Self::at(
            coding,
            size,
            Effort {
                zstd: 3,
                brotli: 4,
                gzip: 4,
                window_bits: WINDOW_BITS,
            },
        )
    }

    fn at(coding: Coding, size: Option<usize>, effort: Effort) -> io::Result<Self> {
        Ok(match coding {
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), effort.zstd)?;
                encoder.window_log(effort.window_bits)?;
                encoder.set_pledged_src_size(size.map(|size| size as u64))?;
                Self::Zstd(encoder)
            }
            Coding::Brotli => {
                let encoder = brotli::CompressorWriter::new(
                    Vec::new(),
                    4096,
                    effort.brotli,
                    effort.window_bits,
                );
                Self::Brotli(Box::new(encoder))
            }
            Coding::Gzip => {
                let level = flate2::Compression::new(effort.gzip);
                Self::Gzip(Box::new(flate2::write::GzEncoder::new(Vec::new(), level)))
            }
        })
    }

    /// Output from which the client can get all of `piece`.
    fn flush(&mut self, piece: &[u8]) -> io::Result<Vec<u8>> {
        self.writer().write_all(piece)?;
        self.writer().flush()?;
        Ok(std::mem::take(match self {
            Self::Zstd(encoder) => encoder.get_mut(),
            Self::Brotli(encoder) => encoder.get_mut(),
            Self::Gzip(encoder) => encoder.get_mut(),
        }))
    }

    fn finish(mut self, piece: &[u8]) -> io::Result<Vec<u8>> {
        self.writer().write_all(piece)?;
        match self {
            Self::Zstd(encoder) => encoder.finish(),
            Self::Brotli(encoder) => Ok(encoder.into_inner()),
            Self::Gzip(encoder) => encoder.finish(),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Zstd(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
            Self::Gzip(encoder) => encoder,
        }
    }
}
