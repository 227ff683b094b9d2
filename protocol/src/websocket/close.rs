//! The Close frame (RFC 6455 §5.5.1, §7.4).

use super::Error;
use super::frame::{Head, MAX_CONTROL_PAYLOAD, Opcode};

/// The framing rules were broken.
pub const PROTOCOL_ERROR: u16 = 1002;
/// Stands for a Close frame that has no code.
pub const NO_STATUS: u16 = 1005;
/// A message's content does not fit its type.
pub const INVALID_DATA: u16 = 1007;
/// A message is too large.
pub const TOO_LARGE: u16 = 1009;

/// Whether a Close frame may carry `code`. IANA has added 1012 to 1014 since the RFC.
pub const fn is_valid_code(code: u16) -> bool {
    matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999)
}

/// The part of `reason` that fits in a Close frame.
pub fn fit_reason(reason: &str) -> &str {
    &reason[..reason.floor_char_boundary(MAX_CONTROL_PAYLOAD - 2)]
}

/// Appends a Close frame, which is empty if `code` is not one that may be sent.
pub fn encode(out: &mut Vec<u8>, code: u16, reason: &str) {
    if !is_valid_code(code) {
        return out.extend_from_slice(&Head::whole(Opcode::Close, 0));
    }
    let reason = fit_reason(reason);
    out.extend_from_slice(&Head::whole(Opcode::Close, 2 + reason.len()));
    out.extend_from_slice(&code.to_be_bytes());
    out.extend_from_slice(reason.as_bytes());
}

pub(super) fn parse(payload: &[u8]) -> Result<(u16, &str), Error> {
    let (code, reason) = match payload {
        [] => return Ok((NO_STATUS, "")),
        [_] => return Err(Error::Protocol("a Close frame has half a code")),
        [high, low, reason @ ..] => (u16::from_be_bytes([*high, *low]), reason),
    };
    if !is_valid_code(code) {
        return Err(Error::Protocol("a Close frame has a reserved code"));
    }
    Ok((code, str::from_utf8(reason).or(Err(Error::NotUtf8))?))
}
