//! Builds a client's frames, and collects what the decoder makes of them.

use reactor_protocol::websocket::deflate::{Agreement, Policy, Workspace};
use reactor_protocol::websocket::{Decoder, Error, Event, Kind};

pub const FIN: u8 = 0x80;
pub const COMPRESSED: u8 = 0x40;
pub const TEXT: u8 = FIN | 1;
pub const BINARY: u8 = FIN | 2;

#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Message(Kind, Vec<u8>),
    Ping(Vec<u8>),
    Pong,
    Close(u16, String),
    Fault(Error),
}

pub fn text(text: &str) -> Seen {
    Seen::Message(Kind::Text, text.into())
}

pub fn frame(first: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let (payload, key) = (payload.as_ref(), [0x37, 0xfa, 0x21, 0x3d]);
    let mut frame = match payload.len() {
        len @ 0..126 => vec![first, 0x80 | len as u8],
        len @ 126..65536 => [&[first, 0xfe][..], &(len as u16).to_be_bytes()].concat(),
        len => [&[first, 0xff][..], &(len as u64).to_be_bytes()].concat(),
    };
    frame.extend(key);
    frame.extend(payload.iter().zip(key.iter().cycle()).map(|(a, b)| a ^ b));
    frame
}

pub fn agreement(context_takeover: bool, window_bits: u8) -> Agreement {
    let policy = Policy {
        context_takeover,
        window_bits,
    };
    policy.negotiate(["permessage-deflate"]).unwrap()
}

/// Feeds `wire` in pieces of the sizes that `next_len` gives, up to a Close or a fault.
pub fn decode(
    mut decoder: Decoder,
    mut wire: &[u8],
    mut next_len: impl FnMut() -> usize,
) -> Vec<Seen> {
    let (mut seen, mut input, mut message) = (Vec::new(), Vec::new(), Vec::new());
    let mut workspace = Workspace::default();
    while !matches!(seen.last(), Some(Seen::Close(..) | Seen::Fault(_))) {
        let (used, event) = match decoder.decode(&mut input, &mut workspace) {
            Ok(decoded) => decoded,
            Err(error) => {
                seen.push(Seen::Fault(error));
                break;
            }
        };
        match event {
            Event::Incomplete if wire.is_empty() => break,
            Event::Incomplete => {
                let len = next_len().min(wire.len());
                input.extend(wire.split_off(..len).unwrap());
            }
            Event::Data {
                kind,
                bytes,
                is_last,
                ..
            } => {
                message.extend(bytes);
                if is_last {
                    seen.push(Seen::Message(kind, std::mem::take(&mut message)));
                }
            }
            Event::Ping(payload) => seen.push(Seen::Ping(payload.into())),
            Event::Pong => seen.push(Seen::Pong),
            Event::Close(code, reason) => seen.push(Seen::Close(code, reason.into())),
        }
        input.drain(..used);
    }
    seen
}

/// Checks that the result is the same whether `wire` comes whole or byte by byte.
pub fn decode_both_ways(limit: u64, deflate: Option<Agreement>, wire: &[u8]) -> Vec<Seen> {
    let whole = decode(Decoder::new(limit, deflate), wire, || usize::MAX);
    assert_eq!(whole, decode(Decoder::new(limit, deflate), wire, || 1));
    whole
}
