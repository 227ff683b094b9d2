//! A path or a URL that has a route's parameters in it.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::http::Request;
use crate::router::leading_name;

/// What is plain text in a path, and has a meaning in a query.
const NOT_IN_QUERY: &AsciiSet = &NOT_IN_PATH.add(b'&').add(b'+').add(b';').add(b'=');
const NOT_IN_PATH: &AsciiSet = &CONTROLS.add(b'#');

/// Each `:name` or `*name` that could stand for a parameter, with its position.
pub(crate) fn placeholders(template: &str) -> impl Iterator<Item = (usize, &str)> {
    let all = template.match_indices([':', '*']);
    all.map(|(at, _)| {
        (
            at,
            &template[at..=at + leading_name(&template[at + 1..]).len()],
        )
    })
    .filter(|it| it.1 != ":")
}

/// Puts in the parameters as the client spelled them. What names none stays as it is.
pub(crate) fn fill(template: &str, request: &Request, keeps_query: bool) -> String {
    let (mut filled, mut copied) = (String::new(), 0);
    for (at, placeholder) in placeholders(template) {
        if let Some(value) = request.raw_param(&placeholder[1..]) {
            filled += &template[copied..at];
            let escaped = if filled.contains('?') {
                NOT_IN_QUERY
            } else {
                NOT_IN_PATH
            };
            filled.extend(utf8_percent_encode(value, escaped));
            copied = at + placeholder.len();
        }
    }
    filled += &template[copied..];
    // A location that began with two slashes would name another host.
    if filled.starts_with("//") && !template.starts_with("//") {
        filled = format!("/{}", filled.trim_start_matches('/'));
    }
    if let Some(query) = request
        .query_string()
        .filter(|it| keeps_query && !it.is_empty())
    {
        let end = filled.find('#').unwrap_or(filled.len());
        let separator = if filled[..end].contains('?') {
            '&'
        } else {
            '?'
        };
        filled.insert_str(
            end,
            &format!("{separator}{}", utf8_percent_encode(query, NOT_IN_PATH)),
        );
    }
    filled
}
