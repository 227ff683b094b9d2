//! The unidirectional streams, and the shutdown that GOAWAY announces on ours (RFC 9114 §5.2).

use std::time::Duration;

use quinn_proto::{Dir, Side, StreamId};
use reactor_protocol::http3::{ANY_STREAM, ConnectionError, ErrorCode, UniStream, encode_goaway};

use super::reader::{Next, feed, pull};
use super::transport::Quic;
use super::windows::has_undelivered;
use crate::config::Config;
use crate::drain;
use crate::io::{Buffer, Tick};
use crate::quic::Session;
use crate::stats::Limit;

/// A connection is drained after this many requests, long before their numbers outgrow a key.
const MAX_REQUESTS: u64 = 1 << 31;
/// How long the first GOAWAY waits for requests that cross it, besides three round trips.
const LAST_CALL: Duration = Duration::from_secs(1);
/// The same when the server stops, and nothing else would serve them for long.
const LAST_CALL_AT_STOP: Duration = Duration::from_millis(100);
/// Some clients throw away what they have acknowledged and not read when the connection closes.
const READING_GRACE: Duration = Duration::from_secs(1);

/// A drain gives up on the last acknowledgements of a client that has said nothing for this long.
const SILENCE_IN_DRAIN: Duration = Duration::from_secs(5);
/// More than the probes to a silent client add up to.
const PROGRESS_BYTES: u64 = 64 * 1024;

pub(super) struct Control {
    /// None if the client allows no such stream.
    ours: Option<StreamId>,
    /// What flow control has kept from going out on it.
    unsent: Vec<u8>,
    theirs: Vec<(StreamId, UniStream, Buffer)>,
    /// How many request streams have been taken.
    taken: u64,
    shutdown: Shutdown,
    /// With when it began.
    activity: (Activity, Tick),
    /// When a datagram last came.
    pub(super) heard_at: Tick,
    /// The bytes sent when the client was last seen to make progress, and that time.
    progress: (u64, Tick),
}

#[derive(Clone, Copy)]
enum Shutdown {
    Serving,
    /// The client was told to open no more streams. Those that come until this time are taken.
    Announced(Tick),
    /// At this time the client was told which stream is the last.
    Final(Tick),
}

#[derive(Clone, Copy, PartialEq)]
enum Activity {
    Responding,
    /// QUIC has the rest of every response.
    Delivering,
    Quiet,
}

impl Control {
    pub(super) fn new(session: &mut Session, preface: Vec<u8>) -> Self {
        let ours = session.quic.streams().open(Dir::Uni);
        ours.inspect(|&id| _ = session.quic.send_stream(id).set_priority(1));
        Self {
            ours,
            unsent: preface,
            theirs: Vec::new(),
            taken: 0,
            shutdown: Shutdown::Serving,
            activity: (Activity::Quiet, Tick::ZERO),
            heard_at: Tick::now(),
            progress: (0, Tick::ZERO),
        }
    }

    pub(super) fn has_had_request(&self) -> bool {
        self.taken > 0
    }

    /// Whether a new request stream is to be served.
    pub(super) fn takes(&mut self, id: StreamId) -> bool {
        let is_taken = !matches!(self.shutdown, Shutdown::Final(_)) && id.index() < u32::MAX.into();
        self.taken += u64::from(is_taken);
        is_taken
    }

    pub(super) fn accept(&mut self, quic: &mut Quic) -> Result<(), ConnectionError> {
        while let Some(id) = quic.session.quic.streams().accept(Dir::Uni) {
            quic.engine.charge_frames(1)?;
            self.theirs
                .push((id, UniStream::default(), Buffer::default()));
            self.read(quic, id)?;
        }
        Ok(())
    }

    pub(super) fn read(&mut self, quic: &mut Quic, id: StreamId) -> Result<(), ConnectionError> {
        let Some(index) = self.theirs.iter().position(|it| it.0 == id) else {
            return Ok(());
        };
        let (_, stream, partial) = &mut self.theirs[index];
        let next = pull(
            quic.session.quic.recv_stream(id),
            usize::MAX,
            &mut quic.chunks,
        );
        for chunk in quic.chunks.drain(..) {
            feed(partial, &chunk, |input| {
                quic.engine.handle_unidirectional(stream, input)
            })?;
        }
        if matches!(next, Next::End | Next::Reset) {
            stream.handle_end()?;
        } else if stream.is_unknown() {
            // §6.2
            let _ = quic
                .session
                .quic
                .recv_stream(id)
                .stop(ErrorCode::STREAM_CREATION_ERROR.0.into());
        } else {
            return Ok(());
        }
        self.theirs.swap_remove(index);
        Ok(())
    }

    /// Sends what is due, and says when more is. The error ends the connection, in order or not.
    pub(super) fn advance(
        &mut self,
        quic: &mut Quic,
        config: &Config,
    ) -> Result<Tick, ConnectionError> {
        // §6.2
        let id = self.ours.ok_or(
            ErrorCode::GENERAL_PROTOCOL_ERROR.closes("the client allows no control stream"),
        )?;
        let next = self.advance_shutdown(quic, config)?;
        if !self.unsent.is_empty() {
            let connection = &mut quic.session.quic;
            connection.set_send_window(u64::MAX);
            while !self.unsent.is_empty()
                && let Ok(count) = connection.send_stream(id).write(&self.unsent)
            {
                self.unsent.drain(..count);
            }
            connection.set_send_window(quic.windows.for_sending());
        }
        Ok(next)
    }

    fn advance_shutdown(
        &mut self,
        quic: &mut Quic,
        config: &Config,
    ) -> Result<Tick, ConnectionError> {
        let (now, connection) = (Tick::now(), &mut quic.session.quic);
        let activity = match quic.table.len() {
            1.. => Activity::Responding,
            0 if has_undelivered(connection) => Activity::Delivering,
            0 => Activity::Quiet,
        };
        if activity != self.activity.0 {
            self.activity = (activity, now);
        }
        match self.shutdown {
            Shutdown::Serving if !quic.is_draining && self.taken < MAX_REQUESTS => Ok(Tick::NEVER),
            Shutdown::Serving => {
                encode_goaway(ANY_STREAM, &mut self.unsent);
                let is_stopping = drain::idle_deadline(now, true) <= now;
                let grace = if is_stopping {
                    LAST_CALL_AT_STOP
                } else {
                    LAST_CALL
                };
                let until = now.after(grace + (3 * connection.rtt()).min(LAST_CALL));
                self.shutdown = Shutdown::Announced(until);
                Ok(until)
            }
            Shutdown::Announced(until) if now < until => Ok(until),
            Shutdown::Announced(_) => {
                encode_goaway(
                    StreamId::new(Side::Client, Dir::Bi, self.taken).into(),
                    &mut self.unsent,
                );
                self.shutdown = Shutdown::Final(now);
                // The close would take its place in the packet.
                Ok(now)
            }
            Shutdown::Final(since) => {
                match self.close_at(since, connection.stats().udp_tx.bytes, config) {
                    later if now < later => Ok(later),
                    _ if activity == Activity::Quiet => {
                        Err(ErrorCode::NO_ERROR.closes("no request is left"))
                    }
                    _ => {
                        Limit::WriteTimeout.count();
                        Err(ErrorCode::REQUEST_CANCELLED
                            .closes("the end of a response was not acknowledged"))
                    }
                }
            }
        }
    }

    /// `sent` counts all that the connection has sent, which only acknowledgements let grow much.
    fn close_at(&mut self, last_goaway: Tick, sent: u64, config: &Config) -> Tick {
        if sent >= self.progress.0 + PROGRESS_BYTES {
            self.progress = (sent, Tick::now());
        }
        match self.activity {
            (Activity::Responding, _) => Tick::NEVER,
            (Activity::Delivering, since) => {
                let stalled = since
                    .max(last_goaway)
                    .max(self.progress.1)
                    .plus_timeout(config.write_timeout_sec);
                let vanished = drain::is_draining()
                    .then(|| self.heard_at.max(last_goaway).after(SILENCE_IN_DRAIN));
                stalled.min(vanished.unwrap_or(Tick::NEVER))
            }
            (Activity::Quiet, since) => since.after(READING_GRACE),
        }
    }
}
