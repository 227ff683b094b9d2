//! The HTTP/2 driver: it moves frames between the socket and the streams.

mod frames;

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};

use reactor_protocol::http2::{ConnectionError, ErrorCode, Event};

use self::frames::Frames;
use super::multiplex::{self, Incoming, STEPS_PER_POLL, Transport};
use super::service::{self, Service};
use super::{Connection, linger};
use crate::drain;
use crate::io::{Duplex, Tick, Timer};
use crate::stats::Limit;

type Streams = multiplex::Streams<Frames>;

/// `connection.input` may hold the start of the client's preface.
pub(super) async fn serve(connection: Connection) {
    let mut driver = Driver {
        streams: Streams::new(
            Frames::new(&service::current().config),
            connection.link.clone(),
        ),
        connection,
        timer: Timer::default(),
        opened: Tick::now(),
        incomplete_head: None,
    };
    let end = poll_fn(|cx| driver.poll(cx)).await;
    let (mut connection, tunnels) = (driver.connection, driver.streams.borrow_mut().close());
    connection
        .stream
        .send(&mut driver.streams.borrow_mut().wire.transport.out);
    drop(driver.streams);
    match end {
        End::Broken => {
            super::note_failure(&connection.stream);
            drop(connection);
        }
        end => linger::close(connection, end == End::Linger).await,
    }
    tunnels.await;
}

struct Driver {
    connection: Connection,
    streams: Rc<RefCell<Streams>>,
    timer: Timer,
    opened: Tick,
    /// The stream whose head is on its way, and since when.
    incomplete_head: Option<(u32, Tick)>,
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    /// The client has closed its side.
    Close,
    /// GOAWAY is queued, and the client may still be sending.
    Linger,
    /// Nothing more can be sent.
    Broken,
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Broken
    }
}

impl From<ConnectionError> for End {
    fn from(error: ConnectionError) -> Self {
        if error.code == ErrorCode::ENHANCE_YOUR_CALM {
            Limit::Http2Budget.count();
        }
        tracing::debug!("closed an HTTP/2 connection: {error}");
        Self::Linger
    }
}

impl Driver {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<End> {
        let streams = self.streams.clone();
        let outcome = self.advance(cx, &mut streams.borrow_mut(), &service::current());
        self.connection.input.release_if_empty();
        outcome.err().map_or(Poll::Pending, Poll::Ready)
    }

    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut Streams,
        service: &Service,
    ) -> Result<(), End> {
        streams.wire.driver.clone_from(cx.waker());
        if drain::is_draining() {
            streams.wire.transport.begin_drain();
        }
        self.read(cx, streams, service)?;
        streams.start_gathered(cx, service);
        let is_paused = !streams.wire.transport.may_read();
        if !is_paused {
            streams.wire.write_hints();
        }
        streams.wire.transport.expire();
        self.write(cx, streams)?;
        if is_paused {
            // The client is not to blame for what we do not read.
            self.incomplete_head = None;
            if streams.wire.transport.may_read() {
                cx.waker().wake_by_ref();
            }
        }
        if streams.wire.transport.engine.is_drained() {
            return Err(End::Linger);
        }
        let head = self.check_head(&mut streams.wire.transport, service)?;
        let idle = Self::check_idle(streams, service)?;
        // Every deadline that has come was acted on above.
        let _ = self
            .timer
            .poll_until(cx, streams.wire.transport.next_expiry().min(head).min(idle));
        Ok(())
    }

    /// Handles frames until the input runs dry, the output is full, or it is time to yield.
    #[inline]
    fn read(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut Streams,
        service: &Service,
    ) -> Result<(), End> {
        let Connection { stream, input, .. } = &mut self.connection;
        let mut incoming = Incoming::default();
        for _ in 0..STEPS_PER_POLL {
            if !streams.wire.transport.may_read() {
                return Ok(());
            }
            if !input.is_empty() {
                let (mut rest, (engine, out)) = (&input[..], streams.wire.transport.parts());
                let event = engine.handle_input(&mut rest, &mut incoming, out)?;
                let used = input.len() - rest.len();
                if let Some(event) = event {
                    handle(streams, event, &mut incoming, cx, service);
                    input.consume(used);
                    continue;
                }
                input.consume(used);
            }
            match stream.poll_recv(cx, input)? {
                Poll::Pending => return Ok(()),
                // A client that cannot send cannot open windows either, so it has left.
                Poll::Ready(0) => return Err(End::Close),
                Poll::Ready(_) => {
                    let now = Tick::now().since(self.opened);
                    streams
                        .wire
                        .transport
                        .engine
                        .handle_read(now.as_millis() as u64);
                }
            }
        }
        cx.waker().wake_by_ref();
        Ok(())
    }

    /// Hands the socket what is ready, until nothing is left or the socket's queue is full.
    #[inline]
    fn write(&mut self, cx: &mut Context<'_>, streams: &mut Streams) -> Result<(), End> {
        loop {
            streams.send_queued();
            let out = &mut streams.wire.transport.out;
            if out.is_empty() {
                out.release();
                return Ok(());
            }
            if self
                .connection
                .stream
                .poll_ready_for(cx, out.len())?
                .is_pending()
            {
                return Ok(());
            }
            self.connection.stream.send(out);
        }
    }

    /// A head that stops half-way blocks every stream, so it costs the connection.
    #[inline]
    fn check_head(&mut self, frames: &mut Frames, service: &Service) -> Result<Tick, End> {
        let earlier = self.incomplete_head.take();
        let Some(id) = frames.engine.incomplete_head() else {
            return Ok(Tick::NEVER);
        };
        let head = earlier
            .filter(|head| head.0 == id)
            .unwrap_or((id, Tick::now()));
        self.incomplete_head = Some(head);
        let deadline = head.1.plus_timeout(service.config.request_timeout_sec);
        if deadline > Tick::now() {
            return Ok(deadline);
        }
        let reason = "a head did not arrive within request_timeout_sec";
        Limit::RequestTimeout.report(format_args!("closed an HTTP/2 connection: {reason}"));
        let (engine, out) = frames.parts();
        engine.close(ErrorCode::PROTOCOL_ERROR, reason, out);
        Err(End::Linger)
    }

    #[inline]
    fn check_idle(streams: &mut Streams, service: &Service) -> Result<Tick, End> {
        let Some(since) = streams.idle_since() else {
            return Ok(Tick::NEVER);
        };
        let deadline = since.plus_timeout(service.config.idle_timeout_sec);
        if deadline <= Tick::now() {
            let (engine, out) = streams.wire.transport.parts();
            engine.close(ErrorCode::NO_ERROR, "idle_timeout_sec has passed", out);
            return Err(End::Linger);
        }
        Ok(deadline.min(streams.shrink_in_time(since)))
    }
}

#[inline]
fn handle(
    streams: &mut Streams,
    event: Event<'_>,
    incoming: &mut Incoming,
    cx: &mut Context<'_>,
    service: &Service,
) {
    match event {
        Event::Request(head) => streams.open(incoming.take_request(), head, cx, service),
        Event::Data {
            stream,
            data,
            is_last,
        } => streams.receive(stream, data, is_last, cx, service),
        Event::Trailers(key) => {
            streams.receive_trailers(key, incoming.take_trailers(), cx, service)
        }
        Event::Reset(key, error) => streams.cancel(key, error.reason),
        Event::Rejected(error) => {
            if error.code == ErrorCode::REFUSED_STREAM {
                Limit::Http2Streams.count();
            }
            tracing::debug!("refused an HTTP/2 stream: {}", error.reason);
        }
        Event::WindowOpened(key) => streams.window_opened(key),
        Event::AllWindowsOpened => streams.all_windows_opened(),
    }
}
