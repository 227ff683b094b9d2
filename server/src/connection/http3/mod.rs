//! The HTTP/3 driver: it moves bytes between a QUIC connection's streams and the exchanges.

mod control;
mod handshake;
mod reader;
mod table;
mod transport;
mod windows;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use quinn_proto::{Dir, Event, StreamEvent, StreamId};
use reactor_protocol::http3::{Connection as Engine, ConnectionError, ErrorCode};

use self::control::Control;
use self::table::Overdue;
use self::transport::Quic;
use super::Options;
use super::multiplex::{self, STEPS_PER_POLL, Transport};
use super::service::{self, Service};
use crate::drain;
use crate::io::{Tick, Timer};
use crate::quic::{self, Session};
use crate::stats::{self, Gauge, Limit};

type Streams = multiplex::Streams<Quic>;

/// While a request is in progress, pings keep a client and the NATs on its way from giving up.
const PING_EVERY: Duration = Duration::from_secs(10);
/// How often streams that wait for the client are checked against their timeouts.
const SWEEP_EVERY: Duration = Duration::from_millis(250);
/// QUIC's own control frames are charged to the budget after this many datagrams.
const AUDIT_EVERY: usize = 64;
/// The longest that a closed connection stays, to say so again if that was lost.
const CLOSING_LIMIT: Duration = Duration::from_secs(1);

/// Serves a connection from its first packet on. `enter` gives it a place under `max_connections`,
/// but only after the handshake, so that forged packets take none.
pub(crate) async fn serve<T>(
    mut session: Box<Session>,
    options: Options,
    enter: impl FnOnce() -> Option<T>,
) {
    let Some(link) = handshake::complete(&mut session, options).await else {
        return;
    };
    let Some(_ticket) = enter() else {
        return session.close(ErrorCode::EXCESSIVE_LOAD.closes("max_connections was reached"));
    };
    let _gauge = Gauge::raise(|counters| &counters.connections_http3);
    let (config, mut preface) = (service::current().config.clone(), Vec::new());
    let engine = Engine::new(
        quic::max_streams(&config),
        config.http2.max_header_list_size,
        &mut preface,
    );
    let mut driver = Driver {
        control: Control::new(&mut session, preface),
        streams: Streams::new(Quic::new(session, engine, &config), Rc::new(link)),
        timer: Timer::default(),
        opened: Tick::now(),
        ping_at: Tick::NEVER,
        sweep_at: Tick::NEVER,
        unaudited: 0,
        audited_frames: 0,
    };
    drop(config);
    poll_fn(|cx| driver.poll(cx)).await;
    let tunnels = driver.streams.borrow_mut().close();
    let until = Tick::now().after(CLOSING_LIMIT);
    poll_fn(|cx| driver.poll_closing(cx, until)).await;
    drop(driver);
    tunnels.await;
}

struct Driver {
    streams: Rc<RefCell<Streams>>,
    control: Control,
    timer: Timer,
    opened: Tick,
    ping_at: Tick,
    sweep_at: Tick,
    /// The datagrams since QUIC's control frames were last counted, and that count.
    unaudited: usize,
    audited_frames: u64,
}

impl Driver {
    /// Ready once the connection is closed.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let streams = self.streams.clone();
        let streams = &mut *streams.borrow_mut();
        let outcome = self.advance(cx, streams, &service::current());
        let quic = &mut streams.wire.transport;
        let deadline = outcome.unwrap_or_else(|error| {
            if error.code == ErrorCode::EXCESSIVE_LOAD {
                stats::with(|counters| counters.refusals_http3_budget.add(1));
            }
            tracing::debug!("closed an HTTP/3 connection: {error}");
            quic.session.close(error);
            Tick::NEVER
        });
        if quic.session.quic.is_closed() {
            return Poll::Ready(());
        }
        quic.is_dirty = false;
        let deadline = deadline.min(quic.session.transmit(cx));
        self.timer.wake_at(cx, deadline);
        Poll::Pending
    }

    fn poll_closing(&mut self, cx: &mut Context<'_>, until: Tick) -> Poll<()> {
        let session = &mut self.streams.borrow_mut().wire.transport.session;
        session.receive(cx);
        let next = session.transmit(cx);
        if session.quic.is_drained() || until <= Tick::now() {
            return Poll::Ready(());
        }
        self.timer.wake_at(cx, next.min(until));
        Poll::Pending
    }

    /// Does all that is due but sending, and says when more is.
    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        streams: &mut Streams,
        service: &Service,
    ) -> Result<Tick, ConnectionError> {
        streams.wire.driver.clone_from(cx.waker());
        let quic = &mut streams.wire.transport;
        quic.engine
            .handle_time(Tick::now().since(self.opened).as_millis() as u64);
        let mut is_writable = false;
        loop {
            let quic = &mut streams.wire.transport;
            let count = quic.session.receive(cx);
            self.audit(quic, count)?;
            is_writable |= self.handle_events(streams)?;
            if !streams.wire.transport.session.has_input() {
                break;
            }
        }
        if streams.wire.transport.session.quic.is_closed() {
            return Ok(Tick::NEVER);
        }
        if is_writable {
            for key in streams.wire.transport.flush() {
                streams.window_opened(key);
            }
        }
        for _ in 0..STEPS_PER_POLL {
            let Some(key) = streams.wire.transport.table.next_readable() else {
                break;
            };
            reader::read(streams, key, cx, service)?;
        }
        streams.start_gathered(cx, service);
        streams.wire.write_hints();
        streams.send_queued();
        let sweep = self.sweep(streams, service)?;
        let quic = &mut streams.wire.transport;
        if quic.table.has_readable() {
            cx.waker().wake_by_ref();
        }
        quic.adjust_windows();
        let idle = self.check_idle(streams, service);
        let shutdown = self
            .control
            .advance(&mut streams.wire.transport, &service.config)?;
        Ok(sweep.min(idle).min(shutdown))
    }

    /// Says whether a stream that waited may be able to send.
    fn handle_events(&mut self, streams: &mut Streams) -> Result<bool, ConnectionError> {
        let mut is_writable = false;
        loop {
            let quic = &mut streams.wire.transport;
            match quic.session.quic.poll() {
                None => return Ok(is_writable),
                Some(Event::Stream(event)) => match event {
                    StreamEvent::Opened { dir: Dir::Bi } => self.accept(quic)?,
                    StreamEvent::Opened { dir: Dir::Uni } => self.control.accept(quic)?,
                    StreamEvent::Readable { id } if id.dir() == Dir::Bi => {
                        quic.table.note_readable(id)
                    }
                    StreamEvent::Readable { id } => self.control.read(quic, id)?,
                    StreamEvent::Writable { .. } => is_writable = true,
                    StreamEvent::Stopped { id, .. } => Self::stopped(streams, id)?,
                    StreamEvent::Finished { .. } | StreamEvent::Available { .. } => {}
                },
                Some(Event::ConnectionLost { reason }) => {
                    tracing::debug!("an HTTP/3 connection ended: {reason}")
                }
                Some(_) => {}
            }
        }
    }

    fn accept(&mut self, quic: &mut Quic) -> Result<(), ConnectionError> {
        while let Some(id) = quic.session.quic.streams().accept(Dir::Bi) {
            if self.control.takes(id) {
                quic.table.insert(id);
            } else {
                quic.abort_stream(id, ErrorCode::REQUEST_REJECTED);
                quic.engine.charge_reset()?;
            }
        }
        Ok(())
    }

    fn stopped(streams: &mut Streams, id: StreamId) -> Result<(), ConnectionError> {
        let quic = &mut streams.wire.transport;
        match quic.table.key_of(id) {
            // RFC 9114 §6.2.1
            _ if id.dir() == Dir::Uni => Err(ErrorCode::CLOSED_CRITICAL_STREAM
                .closes("the client stopped the server's control stream")),
            Some(key) => reader::cancelled(streams, key),
            None => {
                quic.abort_stream(id, ErrorCode::REQUEST_CANCELLED);
                quic.engine.charge_frames(1)
            }
        }
    }

    fn audit(&mut self, quic: &mut Quic, datagrams: usize) -> Result<(), ConnectionError> {
        if datagrams > 0 {
            self.control.heard_at = Tick::now();
        }
        self.unaudited += datagrams;
        if self.unaudited < AUDIT_EVERY {
            return Ok(());
        }
        let seen = quic.session.quic.stats().frame_rx;
        let frames =
            seen.ping + seen.path_challenge + seen.new_connection_id + seen.retire_connection_id;
        self.unaudited = 0;
        quic.engine
            .charge_frames(frames - std::mem::replace(&mut self.audited_frames, frames))
    }

    /// Ends the streams whose client is late with a head, or takes no more of a response.
    fn sweep(&mut self, streams: &mut Streams, service: &Service) -> Result<Tick, ConnectionError> {
        if self.sweep_at <= Tick::now() {
            self.sweep_at = Tick::NEVER;
            for (key, overdue) in streams.wire.transport.table.overdue(&service.config) {
                let (limit, code, reason) = match overdue {
                    Overdue::Head => (
                        Limit::RequestTimeout,
                        ErrorCode::REQUEST_REJECTED,
                        "its head did not arrive within request_timeout_sec",
                    ),
                    Overdue::Room => (
                        Limit::WriteTimeout,
                        ErrorCode::REQUEST_CANCELLED,
                        "write_timeout_sec has passed",
                    ),
                    Overdue::Rest => {
                        streams.wire.transport.stop_discarding(key);
                        continue;
                    }
                };
                limit.count();
                reader::fail(streams, key, code.resets(reason))?;
            }
        }
        if streams.wire.transport.waits_for_client() {
            self.sweep_at = self.sweep_at.min(Tick::now().after(SWEEP_EVERY));
        }
        Ok(self.sweep_at)
    }

    fn check_idle(&mut self, streams: &mut Streams, service: &Service) -> Tick {
        let (idle_since, now) = (streams.idle_since(), Tick::now());
        let quic = &mut streams.wire.transport;
        // A client that has only just connected would lose the request that it is about to send.
        if drain::is_draining() && self.control.has_had_request() {
            quic.begin_drain();
        }
        let Some(since) = idle_since else {
            if self.ping_at <= now {
                quic.session.quic.ping();
                self.ping_at = Tick::NEVER;
            }
            self.ping_at = self.ping_at.min(now.after(PING_EVERY));
            return self.ping_at;
        };
        self.ping_at = Tick::NEVER;
        let deadline = since
            .plus_timeout(service.config.idle_timeout_sec)
            .min(drain::idle_deadline(self.opened, false));
        if deadline <= now {
            quic.begin_drain();
        }
        match quic.is_draining {
            true => Tick::NEVER,
            false => deadline.min(streams.shrink_in_time(since)),
        }
    }
}
