//! Checks an opening handshake (RFC 6455 §4.2.1, RFC 8441 §5).

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{Method, StatusCode, Version};

use crate::http::{Error, IntoResponse, Request, Result};

const VERSION: &str = "13";
const KEY_LEN: usize = 16;
/// RFC 6455 §1.3
const KEY_SUFFIX: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// Returns the value of Sec-WebSocket-Accept, which HTTP/2 and HTTP/3 do without.
pub(super) fn check(request: &Request) -> Result<Option<String>> {
    if !super::is_requested(request) {
        return Err(upgrade_required("this path serves WebSockets only"));
    }
    if request.method() != Method::GET {
        return Err(Error::bad_request("a WebSocket handshake must be a GET"));
    }
    if !request.0.wants_upgrade {
        let message = "a WebSocket handshake needs HTTP/1.1 and Connection: Upgrade";
        return Err(Error::bad_request(message));
    }
    if only_value(request, "Sec-WebSocket-Version")? != VERSION.as_bytes() {
        return Err(upgrade_required("Sec-WebSocket-Version must be 13"));
    }
    if request.version() >= Version::HTTP_2 {
        return Ok(None);
    }
    if request.0.body.length() != Some(0) {
        return Err(Error::bad_request("a WebSocket handshake has no body"));
    }
    let key = only_value(request, "Sec-WebSocket-Key")?;
    if !(BASE64_STANDARD.decode(key)).is_ok_and(|nonce| nonce.len() == KEY_LEN) {
        let message = "Sec-WebSocket-Key must be 16 bytes in base64";
        return Err(Error::bad_request(message));
    }
    let mut digest = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
    digest.update(key);
    digest.update(KEY_SUFFIX);
    Ok(Some(BASE64_STANDARD.encode(digest.finish())))
}

fn only_value<'a>(request: &'a Request, name: &str) -> Result<&'a [u8]> {
    let mut values = request.headers().values(name);
    let value = values.next().filter(|_| values.next().is_none());
    value.ok_or_else(|| Error::bad_request(format!("a WebSocket handshake needs one {name}")))
}

/// RFC 6455 §4.4, RFC 9110 §15.5.22
fn upgrade_required(message: &'static str) -> Error {
    let response = Error::new(StatusCode::UPGRADE_REQUIRED, message).into_response();
    let response = response.with_header("Upgrade", "websocket");
    Error::from_response(response.with_header("Sec-WebSocket-Version", VERSION))
}
