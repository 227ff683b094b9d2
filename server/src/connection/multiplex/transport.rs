//! What the streams need of a protocol.

use bytes::Bytes;
use http::Version;
use reactor_protocol::message::StreamKey;

use crate::stats::Gauge;

/// Why the server ends a stream early.
#[derive(Clone, Copy)]
pub(in crate::connection) enum Reset {
    /// The request was not processed, and may be sent again.
    Refused,
    Cancelled,
    Failed,
}

/// Using the key of a stream that has closed does nothing.
pub(in crate::connection) trait Transport: 'static {
    const VERSION: Version;
    /// Whether it applies `write_timeout_sec` to each stream by itself.
    const TIMES_STALLS: bool;

    /// Counts one request as in progress.
    fn gauge() -> Gauge;

    fn is_open(&self, key: StreamKey) -> bool;

    fn open_streams(&self) -> usize;

    /// The open stream whose key has this id.
    fn find(&self, id: u32) -> Option<StreamKey>;

    /// Sends a head, which is an interim one if `status` is below 200. With a `whole` body, which is
    /// empty or was allowed by [`Transport::takes_short`], that is all of the response.
    fn send_head<'a>(
        &mut self,
        key: StreamKey,
        status: u16,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        whole: Option<&[u8]>,
    );

    /// Whether a short body can go at once, and still leave `reserved` bytes for other streams.
    fn takes_short(&self, key: StreamKey, len: usize, reserved: usize) -> bool;

    /// Takes up to `limit` bytes off `piece`. If that is all of it and it `is_last`, the response ends.
    fn send_piece(&mut self, key: StreamKey, piece: &mut Bytes, limit: usize, is_last: bool);

    /// Ends a response.
    fn send_end<'a>(
        &mut self,
        key: StreamKey,
        trailers: Option<impl Iterator<Item = (&'a [u8], &'a [u8])>>,
    );

    /// How many body bytes may be sent now, by all streams together.
    fn room(&self) -> usize;

    /// Whether the stream itself may send body bytes.
    fn has_window(&self, key: StreamKey) -> bool;

    /// Whether the client's flow control holds every stream up.
    fn is_starved(&self) -> bool {
        false
    }

    /// Whether the connection's task has something to do because of the calls so far.
    fn needs_driver(&self) -> bool;

    /// Says that `len` bytes of a request's body have been read. Of those, `yielded` shrink its window.
    fn release(&mut self, key: StreamKey, len: usize, yielded: usize);

    /// Whether so much of a request's body is unread that the client may be waiting for us.
    fn is_holding_back(&self, key: StreamKey) -> bool;

    /// How many bytes of a request's body may be unread, if that can grow.
    fn window_size(&self, _: StreamKey) -> Option<usize> {
        None
    }

    /// Lets it grow by `len`.
    fn widen(&mut self, _: StreamKey, _len: usize) {}

    fn reset(&mut self, key: StreamKey, why: Reset);

    /// Notes that we are done with a stream, though the client may not be. It `may_finish` a
    /// request that has succeeded.
    fn retire(&mut self, key: StreamKey, may_finish: bool);

    /// Asks the client to send its further requests on another connection.
    fn begin_drain(&mut self);

    /// Gives back working memory. No stream may be open.
    fn shrink(&mut self);
}
