//! The HTTP/2 driver.
//!
//! The connection's task reads frames and polls each new handler in place. One that is ready at
//! once is answered and forgotten, and all such answers leave in one send. Anything slower becomes
//! an exchange with a small task of its own, so a wake-up costs the same however many streams
//! are open. Those tasks only write to a shared buffer; the connection's task alone has the socket.

mod download;
mod exchange;
mod head;
mod incoming;
mod streams;
mod tunnel;
mod upload;
mod wire;

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use reactor_protocol::http2::{ConnectionError, ErrorCode};

use self::incoming::Incoming;
use self::streams::Streams;
use self::wire::Wire;
use super::service::{self, Service};
use super::{Connection, linger};
use crate::drain;
use crate::io::{Duplex, Tick, Timer};
use crate::stats::Limit;

/// Requests, pieces of bodies and reads handled in one go before other connections have a turn.
const STEPS_PER_POLL: usize = 256;
/// How long a connection is idle before it gives its working memory back.
const SHRINK_AFTER: Duration = Duration::from_secs(5);

/// `connection.input` may hold the start of the client's preface.
pub(super) async fn serve(connection: Connection) {
    let mut driver = Driver {
        streams: Streams::new(Wire::new(
            connection.link.clone(),
            &service::current().config,
        )),
        connection,
        timer: Timer::default(),
        opened: Tick::now(),
        idle_since: None,
        incomplete_head: None,
    };
    let end = poll_fn(|cx| driver.poll(cx)).await;
    let (mut connection, tunnels) = (
        driver.connection,
        driver.streams.borrow_mut().take_tunnels(),
    );
    connection
        .stream
        .send(&mut driver.streams.borrow_mut().wire.out);
    // Cancels the handlers that still run.
    drop(driver.streams);
    match end {
        End::Broken => {
            super::note_failure(&connection.stream);
            drop(connection);
        }
        end => linger::close(connection, end == End::Linger).await,
    }
    // They keep the connection's place under `max_connections`, as they would on HTTP/1.
    for tunnel in tunnels {
        let _ = tunnel.await;
    }
}

struct Driver {
    connection: Connection,
    streams: Rc<RefCell<Streams>>,
    timer: Timer,
    opened: Tick,
    idle_since: Option<Tick>,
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
            streams.wire.begin_drain();
        }
        self.read(cx, streams, service)?;
        streams.start_gathered(cx, service);
        let is_paused = !streams.wire.may_read();
        if !is_paused {
            streams.wire.write_hints();
        }
        streams.wire.expire();
        self.write(cx, streams)?;
        if is_paused {
            // The client is not to blame for what we do not read.
            self.incomplete_head = None;
            if streams.wire.may_read() {
                cx.waker().wake_by_ref();
            }
        }
        if streams.wire.engine.is_drained() {
            return Err(End::Linger);
        }
        let head = self.check_head(&mut streams.wire, service)?;
        let idle = self.check_idle(streams, service)?;
        // Every deadline that has come was acted on above.
        let _ = self
            .timer
            .poll_until(cx, streams.wire.next_expiry().min(head).min(idle));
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
            if !streams.wire.may_read() {
                return Ok(());
            }
            if !input.is_empty() {
                let (mut rest, (engine, out)) = (&input[..], streams.wire.parts());
                let event = engine.handle_input(&mut rest, &mut incoming, out)?;
                let used = input.len() - rest.len();
                if let Some(event) = event {
                    streams.handle(event, &mut incoming, cx, service);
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
                    streams.wire.engine.handle_read(now.as_millis() as u64);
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
            let out = &mut streams.wire.out;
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
    fn check_head(&mut self, wire: &mut Wire, service: &Service) -> Result<Tick, End> {
        let earlier = self.incomplete_head.take();
        let Some(id) = wire.engine.incomplete_head() else {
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
        let (engine, out) = wire.parts();
        engine.close(ErrorCode::PROTOCOL_ERROR, reason, out);
        Err(End::Linger)
    }

    /// Only requests keep a connection from being idle; PING and the like do not.
    #[inline]
    fn check_idle(&mut self, streams: &mut Streams, service: &Service) -> Result<Tick, End> {
        let is_busy = streams.wire.engine.open_streams() > 0;
        if streams.take_activity() || is_busy {
            self.idle_since = None;
        }
        if is_busy {
            return Ok(Tick::NEVER);
        }
        let since = *self.idle_since.get_or_insert(Tick::now());
        let deadline = since.plus_timeout(service.config.idle_timeout_sec);
        if deadline <= Tick::now() {
            let (engine, out) = streams.wire.parts();
            engine.close(ErrorCode::NO_ERROR, "idle_timeout_sec has passed", out);
            return Err(End::Linger);
        }
        let shrink_at = since.after(SHRINK_AFTER);
        if shrink_at > Tick::now() {
            return Ok(deadline.min(shrink_at));
        }
        streams.shrink();
        Ok(deadline)
    }
}
