//! SETTINGS (RFC 9113 §6.5).

use super::{ACK, Header, SETTINGS};
use crate::http2::connection::{Outcome, Step};
use crate::http2::settings::{MAX_FRAME_SIZE, MAX_WINDOW, MIN_FRAME_SIZE};
use crate::http2::{Connection, ConnectionError, Event, Settings};

const HEADER_TABLE_SIZE: u16 = 0x1;
const ENABLE_PUSH: u16 = 0x2;
const MAX_CONCURRENT_STREAMS: u16 = 0x3;
const INITIAL_WINDOW_SIZE: u16 = 0x4;
const FRAME_SIZE: u16 = 0x5;
const MAX_HEADER_LIST_SIZE: u16 = 0x6;
/// RFC 8441 §3
const ENABLE_CONNECT_PROTOCOL: u16 = 0x8;
/// RFC 9218 §2.1
const NO_RFC7540_PRIORITIES: u16 = 0x9;

const ENTRY_LEN: usize = 6;
/// About ten settings exist. The limit lets a frame be read in one piece.
const MAX_ENTRIES: usize = 128;
/// Adjusting this many streams' windows costs about as much as handling one frame.
const STREAMS_PER_CHARGE: usize = 64;

impl Connection {
    pub(in crate::http2) fn handle_settings(
        &mut self,
        header: Header,
        payload: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Outcome<'static> {
        let len = header.len as usize;
        if header.stream_id != 0 {
            return Err(ConnectionError::protocol("SETTINGS on a stream"));
        }
        if !len.is_multiple_of(ENTRY_LEN) || header.has(ACK) && len > 0 {
            return Err(ConnectionError::frame_size(
                "SETTINGS has an impossible length",
            ));
        }
        if len > MAX_ENTRIES * ENTRY_LEN {
            return Err(ConnectionError::calm("SETTINGS has too many entries"));
        }
        let Some(entries) = payload.split_off(..len) else {
            return Ok(Step::Incomplete);
        };
        self.budgets.charge_frames(1)?;
        if header.has(ACK) {
            self.apply_own_window();
            return Ok(Step::Continue);
        }
        let step = self.apply_peer_settings(entries.as_chunks().0)?;
        self.has_peer_settings = true;
        super::encode(SETTINGS, ACK, 0, &[], out);
        Ok(step)
    }

    /// §6.9.3: the peer now knows of a window below the default.
    fn apply_own_window(&mut self) {
        let cut = self.stream_receive_window - self.settings.initial_window_size;
        if cut > 0 {
            self.stream_receive_window -= cut;
            self.streams
                .for_each(|stream| stream.receive_window -= i64::from(cut));
        }
    }

    fn apply_peer_settings(&mut self, entries: &[[u8; ENTRY_LEN]]) -> Outcome<'static> {
        let (mut window, mut peak_window) = (self.stream_send_window, self.stream_send_window);
        for &[high, low, value @ ..] in entries {
            match (u16::from_be_bytes([high, low]), u32::from_be_bytes(value)) {
                (HEADER_TABLE_SIZE, size) => self.encoder.set_table_limit(size),
                (ENABLE_PUSH | ENABLE_CONNECT_PROTOCOL | NO_RFC7540_PRIORITIES, 2..) => {
                    return Err(ConnectionError::protocol(
                        "a setting that is a switch is neither 0 nor 1",
                    ));
                }
                (INITIAL_WINDOW_SIZE, size) if size > MAX_WINDOW => {
                    return Err(ConnectionError::flow_control(
                        "SETTINGS_INITIAL_WINDOW_SIZE is too large",
                    ));
                }
                (INITIAL_WINDOW_SIZE, size) => {
                    (window, peak_window) = (size, peak_window.max(size))
                }
                (FRAME_SIZE, size) if !(MIN_FRAME_SIZE..=MAX_FRAME_SIZE).contains(&size) => {
                    return Err(ConnectionError::protocol(
                        "SETTINGS_MAX_FRAME_SIZE is out of range",
                    ));
                }
                _ => {}
            }
        }
        self.apply_peer_window(window, peak_window)
    }

    /// §6.9.2: every stream's window moves by the difference. A frame may hold the setting more
    /// than once, and no value on the way may overflow a window.
    fn apply_peer_window(&mut self, window: u32, peak: u32) -> Outcome<'static> {
        let change = i64::from(window) - i64::from(self.stream_send_window);
        let peak_change = i64::from(peak - self.stream_send_window);
        if change == 0 && peak_change == 0 {
            return Ok(Step::Continue);
        }
        self.budgets
            .charge_frames((self.streams.len() / STREAMS_PER_CHARGE) as u32)?;
        self.stream_send_window = window;
        let mut overflows = false;
        self.streams.for_each(|stream| {
            overflows |= stream.send_window + peak_change > MAX_WINDOW.into();
            stream.send_window += change;
        });
        if overflows {
            return Err(ConnectionError::flow_control(
                "SETTINGS_INITIAL_WINDOW_SIZE overflows a stream's window",
            ));
        }
        Ok(if change > 0 && self.streams.len() > 0 {
            Step::Emit(Event::AllWindowsOpened)
        } else {
            Step::Continue
        })
    }
}

pub(in crate::http2) fn encode(settings: &Settings, out: &mut Vec<u8>) {
    let entries = [
        (MAX_CONCURRENT_STREAMS, settings.max_concurrent_streams),
        (INITIAL_WINDOW_SIZE, settings.initial_window_size),
        (FRAME_SIZE, settings.max_frame_size),
        (MAX_HEADER_LIST_SIZE, settings.max_header_list_size),
        (ENABLE_CONNECT_PROTOCOL, 1),
    ];
    out.extend_from_slice(&super::header_bytes(
        entries.len() * ENTRY_LEN,
        SETTINGS,
        0,
        0,
    ));
    for (id, value) in entries {
        out.extend_from_slice(&id.to_be_bytes());
        out.extend_from_slice(&value.to_be_bytes());
    }
}
