//! Reads the client's control stream and its two QPACK streams (RFC 9114 §6.2, RFC 9204 §4.2).

use super::frame::{self, Header};
use super::{Connection, ConnectionError, ErrorCode, qpack, varint};

pub(super) const CONTROL: u64 = 0x0;
const PUSH: u64 = 0x1;
const ENCODER: u64 = 0x2;
const DECODER: u64 = 0x3;

pub(super) const MAX_FIELD_SECTION_SIZE: u64 = 0x6;
pub(super) const ENABLE_CONNECT_PROTOCOL: u64 = 0x8;

/// Room for 128 settings of the greatest length.
const MAX_SETTINGS_LEN: u64 = 2048;
const MAX_VARINT_LEN: u64 = 8;

/// How far a unidirectional stream has been read.
#[derive(Clone, Copy, Debug, Default)]
pub struct UniStream {
    kind: Option<u64>,
    /// What is still to come of an ignored frame.
    left: u64,
}

/// What the client has said on those streams.
#[derive(Debug, Default)]
pub(super) struct Peer {
    has_opened: [bool; DECODER as usize + 1],
    has_settings: bool,
    max_push_id: u64,
    goaway: Option<u64>,
}

impl UniStream {
    /// Whether its type is unknown, so that the owner should stop reading it.
    pub fn is_unknown(&self) -> bool {
        self.kind.is_some_and(|kind| kind > DECODER)
    }

    /// Judges a stream that has ended or was reset.
    pub fn handle_end(&self) -> Result<(), ConnectionError> {
        match self.kind {
            Some(..=DECODER) => Err(ErrorCode::CLOSED_CRITICAL_STREAM
                .closes("the client closed its control stream or a QPACK stream")),
            _ => Ok(()),
        }
    }
}

impl Connection {
    /// Takes what it can off the front of `input`. The rest, about 2 KiB at most, must be given again.
    pub fn handle_unidirectional(
        &mut self,
        stream: &mut UniStream,
        input: &mut &[u8],
    ) -> Result<(), ConnectionError> {
        if stream.kind.is_none() {
            stream.kind = varint::decode(input);
            stream.kind.map_or(Ok(()), |kind| self.peer.open(kind))?;
        }
        loop {
            let has_moved = match stream.kind {
                None => false,
                Some(CONTROL) => self.read_control_frame(stream, input)?,
                Some(ENCODER) => qpack::read_encoder_instruction(input)?,
                Some(DECODER) => qpack::read_decoder_instruction(input)?,
                Some(_) => {
                    *input = &[];
                    false
                }
            };
            if !has_moved {
                return Ok(());
            }
            self.charge_frames((stream.kind != Some(CONTROL)).into())?;
        }
    }

    /// Says whether there was one.
    fn read_control_frame(
        &mut self,
        stream: &mut UniStream,
        input: &mut &[u8],
    ) -> Result<bool, ConnectionError> {
        frame::take(input, &mut stream.left);
        let Some((header, mut rest)) = Header::parse(input) else {
            return Ok(false);
        };
        self.peer.check(header)?;
        if header.is_known() {
            let Some(payload) = rest.split_off(..header.len as usize) else {
                return Ok(false);
            };
            self.peer.apply(header.kind, payload)?;
        } else {
            stream.left = header.len;
        }
        *input = rest;
        self.charge_ignored(header).map(|()| true)
    }
}

impl Peer {
    fn open(&mut self, kind: u64) -> Result<(), ConnectionError> {
        let reason = match kind {
            // §6.2.2
            PUSH => "a client opened a push stream",
            ..=DECODER if std::mem::replace(&mut self.has_opened[kind as usize], true) => {
                "a second control stream or QPACK stream was opened"
            }
            _ => return Ok(()),
        };
        Err(ErrorCode::STREAM_CREATION_ERROR.closes(reason))
    }

    fn check(&self, header: Header) -> Result<(), ConnectionError> {
        match header.kind {
            frame::SETTINGS if !self.has_settings => match header.len {
                ..=MAX_SETTINGS_LEN => Ok(()),
                _ => Err(ErrorCode::EXCESSIVE_LOAD.closes("SETTINGS is longer than 2,048 bytes")),
            },
            // §6.2.1
            _ if !self.has_settings => {
                Err(ErrorCode::MISSING_SETTINGS.closes("the first control frame is not SETTINGS"))
            }
            frame::GOAWAY | frame::MAX_PUSH_ID | frame::CANCEL_PUSH => match header.len {
                ..=MAX_VARINT_LEN => Ok(()),
                _ => Err(wrong_length()),
            },
            _ if header.is_known() => Err(ErrorCode::FRAME_UNEXPECTED
                .closes("a frame is not allowed at this point of the control stream")),
            _ => Ok(()),
        }
    }

    fn apply(&mut self, kind: u64, mut payload: &[u8]) -> Result<(), ConnectionError> {
        if kind == frame::SETTINGS {
            self.has_settings = true;
            return check_settings(payload);
        }
        let id = varint::decode(&mut payload)
            .filter(|_| payload.is_empty())
            .ok_or_else(wrong_length)?;
        let fault = match kind {
            // §5.2
            frame::GOAWAY => (self.goaway.replace(id).is_some_and(|earlier| id > earlier))
                .then_some("GOAWAY names a larger identifier than before"),
            // §7.2.7
            frame::MAX_PUSH_ID => (id < std::mem::replace(&mut self.max_push_id, id))
                .then_some("MAX_PUSH_ID is smaller than before"),
            // §7.2.3
            _ => Some("CANCEL_PUSH names a push that was never promised"),
        };
        fault.map_or(Ok(()), |reason| Err(ErrorCode::ID_ERROR.closes(reason)))
    }
}

/// §7.2.4. None changes what the server sends, since it uses no dynamic table and does not push.
fn check_settings(mut payload: &[u8]) -> Result<(), ConnectionError> {
    let mut seen = 0u64;
    while !payload.is_empty() {
        let setting = varint::decode(&mut payload).zip(varint::decode(&mut payload));
        let (id, value) = setting.ok_or_else(wrong_length)?;
        let bit = if id < 64 { 1 << id } else { 0 };
        let reason = match id {
            0x0 | 0x2..=0x5 => "a setting belongs to HTTP/2",
            ENABLE_CONNECT_PROTOCOL if value > 1 => {
                "SETTINGS_ENABLE_CONNECT_PROTOCOL is neither 0 nor 1"
            }
            _ if seen & bit != 0 => "a setting is repeated",
            _ => {
                seen |= bit;
                continue;
            }
        };
        return Err(ErrorCode::SETTINGS_ERROR.closes(reason));
    }
    Ok(())
}

/// §7.1
fn wrong_length() -> ConnectionError {
    ErrorCode::FRAME_ERROR.closes("a control frame's length does not fit its fields")
}
