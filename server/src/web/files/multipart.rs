//! The body that carries several ranges (RFC 9110 §14.6).

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::load::Variant;
use crate::http::{Body, Result, Source};

/// The Content-Type, and the body.
pub(super) fn byteranges(variant: &Variant, ranges: Vec<Range<u64>>) -> (String, Body) {
    // Unpredictable, so that nobody can upload a file that holds it.
    let boundary = format!("{:016x}", RandomState::new().hash_one(0));
    let media_type = variant.headers.get("content-type").unwrap_or_default();
    let mut pieces = VecDeque::new();
    for range in ranges {
        let position = content_range(&range, variant.content.len());
        pieces.push_back(Body::from(format!(
            "\r\n--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: {position}\r\n\r\n"
        )));
        pieces.push_back(variant.content.body(range));
    }
    pieces.push_back(format!("\r\n--{boundary}--\r\n").into());
    let length = pieces.iter().map(Body::length).sum();
    let content_type = format!("multipart/byteranges; boundary={boundary}");
    (content_type, Body::from_source(Sequence(pieces), length))
}

pub(super) fn content_range(range: &Range<u64>, len: u64) -> String {
    format!("bytes {}-{}/{len}", range.start, range.end - 1)
}

struct Sequence(VecDeque<Body>);

impl Source for Sequence {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>>> {
        while let Some(piece) = self.0.front_mut() {
            match ready!(piece.poll_chunk(cx))? {
                None => self.0.pop_front(),
                chunk => return Poll::Ready(Ok(chunk)),
            };
        }
        Poll::Ready(Ok(None))
    }
}
