//! The fields that an operator sets or removes for the upstream.

use std::borrow::Cow;

use reactor_protocol::http1::encode;

use crate::client::reads_as;
use crate::http::Request;

/// Changes the head that begins at `start` of `out`, after all else is in it. An empty value removes.
#[cold]
pub(super) fn apply(
    out: &mut Vec<u8>,
    start: usize,
    overrides: &[(String, String)],
    request: &Request,
) {
    let head = out.split_off(start);
    for (index, line) in head.split_inclusive(|&it| it == b'\n').enumerate() {
        let name = line.split(|&it| it == b':').next().unwrap_or(line);
        if index == 0 || !overrides.iter().any(|it| reads_as(name, &it.0)) {
            out.extend_from_slice(line);
        }
    }
    for (name, template) in overrides {
        let value = fill(template, request);
        // HTTP/1.1 needs a Host, even if it is empty.
        if !value.is_empty() && !value.contains(|it: char| it.is_ascii_control() && it != '\t')
            || reads_as(b"host", name)
        {
            encode::field(
                out,
                name.as_bytes(),
                value.replace(['\r', '\n'], "").as_bytes(),
            );
        }
    }
}

/// In one pass, so that a user's name is never read as a placeholder.
fn fill<'t>(template: &'t str, request: &Request) -> Cow<'t, str> {
    let Some((first, rest)) = template.split_once('{') else {
        return template.into();
    };
    let mut filled = first.to_owned();
    for piece in rest.split('{') {
        let (value, after): (Cow<'_, str>, _) = match piece.split_once('}') {
            Some(("client_ip", after)) => (
                request
                    .client_ip()
                    .map(|it| it.to_string())
                    .unwrap_or_default()
                    .into(),
                after,
            ),
            Some(("host", after)) => (request.host().unwrap_or_default().into(), after),
            Some(("scheme", after)) => (request.scheme().into(), after),
            Some(("user", after)) => (request.identity().map_or("", |it| it.id()).into(), after),
            _ => ("{".into(), piece),
        };
        filled.extend([&*value, after]);
    }
    filled.into()
}
