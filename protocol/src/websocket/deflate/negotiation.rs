//! Chooses among a client's offers (RFC 7692 §5, §7.1).

use std::fmt;

use super::MAX_WINDOW_BITS;

/// The most that the server is willing to spend on a connection.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Whether either side may refer to earlier messages.
    pub context_takeover: bool,
    /// The base-2 logarithm of the largest window.
    pub window_bits: u8,
}

/// The terms of an accepted offer. It displays as the value of Sec-WebSocket-Extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    /// Whether the server may refer to its earlier messages.
    pub server_keeps_context: bool,
    /// Whether the client may.
    pub client_keeps_context: bool,
    /// The base-2 logarithm of the server's window.
    pub server_window_bits: u8,
    /// Whether the offer limited that, so that the answer must name it (§7.1.2.1).
    names_server_window: bool,
    /// The limit on the client's window, where the offer allows one (§7.1.2.2).
    client_window_bits: Option<u8>,
}

impl Policy {
    /// Accepts the first valid offer in the values of Sec-WebSocket-Extensions.
    pub fn negotiate<'a>(self, values: impl IntoIterator<Item = &'a str>) -> Option<Agreement> {
        let mut offers = values.into_iter().flat_map(|value| split(value, ','));
        offers.find_map(|offer| self.accept(offer))
    }

    /// An offer with an unknown, repeated or invalid parameter is declined (§7).
    fn accept(self, offer: &str) -> Option<Agreement> {
        let mut parts = split(offer, ';');
        if !parts.next()?.eq_ignore_ascii_case("permessage-deflate") {
            return None;
        }
        let (mut server_forgets, mut client_forgets) = (None, None);
        let (mut server_bits, mut client_bits) = (None, None);
        for parameter in parts {
            let (name, bits) = match parameter.split_once('=') {
                Some((name, value)) => (name.trim_ascii(), Some(window_bits(value)?)),
                None => (parameter, None),
            };
            let is_repeated = match (&*name.to_ascii_lowercase(), bits) {
                ("server_no_context_takeover", None) => server_forgets.replace(()).is_some(),
                ("client_no_context_takeover", None) => client_forgets.replace(()).is_some(),
                ("server_max_window_bits", Some(bits)) => server_bits.replace(bits).is_some(),
                ("client_max_window_bits", bits) => client_bits.replace(bits).is_some(),
                _ => return None,
            };
            if is_repeated {
                return None;
            }
        }
        let lower = |bits: Option<u8>| self.window_bits.min(bits.unwrap_or(MAX_WINDOW_BITS));
        Some(Agreement {
            server_keeps_context: self.context_takeover && server_forgets.is_none(),
            client_keeps_context: self.context_takeover && client_forgets.is_none(),
            server_window_bits: lower(server_bits),
            names_server_window: server_bits.is_some(),
            client_window_bits: client_bits.map(lower).filter(|&it| it < MAX_WINDOW_BITS),
        })
    }
}

/// Splits at each `separator` that is outside a quoted string.
fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let parts = text.split(move |c| {
        if !std::mem::take(&mut is_escaped) {
            is_escaped = is_quoted && c == '\\';
            is_quoted ^= c == '"';
        }
        c == separator && !is_quoted
    });
    parts.map(str::trim_ascii)
}

/// 8 to 15 with no sign or leading zero, and maybe in quotes (§7.1.2).
fn window_bits(value: &str) -> Option<u8> {
    let value = value.trim_ascii();
    let unquoted = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
    match unquoted.unwrap_or(value).as_bytes() {
        [digit @ (b'8' | b'9')] => Some(digit - b'0'),
        [b'1', digit @ b'0'..=b'5'] => Some(digit - b'0' + 10),
        _ => None,
    }
}

impl fmt::Display for Agreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("permessage-deflate")?;
        if !self.server_keeps_context {
            f.write_str("; server_no_context_takeover")?;
        }
        if !self.client_keeps_context {
            f.write_str("; client_no_context_takeover")?;
        }
        if self.names_server_window || self.server_window_bits < MAX_WINDOW_BITS {
            write!(f, "; server_max_window_bits={}", self.server_window_bits)?;
        }
        if let Some(bits) = self.client_window_bits {
            write!(f, "; client_max_window_bits={bits}")?;
        }
        Ok(())
    }
}
