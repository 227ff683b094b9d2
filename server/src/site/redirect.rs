//! The `redirect` action.

use std::future::ready;

use http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::config;
use crate::http::{Request, Response, Result};
use crate::router::{self, Handler};
use crate::setup_error::SetupError;

/// What is plain text in a path, and has a meaning in a query.
const NOT_IN_QUERY: &AsciiSet = &NOT_IN_PATH.add(b'&').add(b'+').add(b';').add(b'=');
const NOT_IN_PATH: &AsciiSet = &CONTROLS.add(b'#');

#[derive(Clone)]
pub(super) struct Redirect {
    status: StatusCode,
    /// Each parameter by its place in the pattern, with the text before it.
    filled: Vec<(String, usize)>,
    rest: String,
    keeps_query: bool,
}

impl Redirect {
    /// `pattern` is the route's. Errors and warnings name their key from the route down.
    pub(super) fn new(
        settings: &config::Redirect,
        pattern: &str,
        warnings: &mut Vec<SetupError>,
    ) -> Result<Self, SetupError> {
        let (to, names) = (&settings.to, router::parameter_names(pattern));
        let (mut filled, mut copied) = (Vec::new(), 0);
        for (at, sign) in to.match_indices([':', '*']) {
            let name = router::leading_name(&to[at + 1..]);
            let index = names.iter().position(|known| **known == *name);
            let index = index.filter(|_| sign == "*" || !name.is_empty());
            let placeholder = &to[at..=at + name.len()];
            if let Some(index) = index {
                if at < end_of_host(to) {
                    let rule = "must come after a \"/\", where it cannot change the host";
                    return Err(SetupError::at(
                        "redirect.to",
                        format!("{placeholder} {rule}"),
                    ));
                }
                filled.push((to[copied..at].to_owned(), index));
                copied = at + placeholder.len();
            } else if to[..at].ends_with('/') && !name.is_empty() {
                let message = format!("the path has no {placeholder}, so it is sent as it stands");
                warnings.push(SetupError::at("redirect.to", message));
            }
        }
        Ok(Self {
            status: StatusCode::from_u16(settings.status).unwrap_or(StatusCode::FOUND),
            keeps_query: settings.keep_query.unwrap_or(!filled.is_empty()),
            filled,
            rest: to[copied..].to_owned(),
        })
    }

    fn location(&self, request: &Request) -> String {
        let mut location = String::new();
        for (text, index) in &self.filled {
            location += text;
            let span = request.0.params.get(*index).copied().unwrap_or_default();
            let value = request.path().get(span.range()).unwrap_or_default();
            let is_in_query = location.contains('?');
            let escaped = if is_in_query {
                NOT_IN_QUERY
            } else {
                NOT_IN_PATH
            };
            location.extend(utf8_percent_encode(value, escaped));
        }
        location += &self.rest;
        // A location that began with two slashes would name another host.
        if (self.filled.first()).is_some_and(|(text, _)| text == "/") {
            location = format!("/{}", location.trim_start_matches('/'));
        }
        if let Some(query) = request.query_string()
            && self.keeps_query
            && !query.is_empty()
        {
            let end = location.find('#').unwrap_or(location.len());
            let separator = if location[..end].contains('?') {
                '&'
            } else {
                '?'
            };
            let query = utf8_percent_encode(query, NOT_IN_PATH);
            location.insert_str(end, &format!("{separator}{query}"));
        }
        location
    }
}

impl Handler for Redirect {
    fn handle(&self, request: Request) -> impl Future<Output = Result<Response>> {
        ready(Ok(Response::redirect(
            self.status,
            &self.location(&request),
        )))
    }
}

/// The position from which text can no longer be a part of the scheme or the host of `url`.
fn end_of_host(url: &str) -> usize {
    const ENDS: [char; 3] = ['/', '?', '#'];
    let Some(first) = url.find(ENDS) else {
        return usize::MAX;
    };
    // Browsers take any number of slashes after a scheme.
    if !url.starts_with("//") && !url[..first].contains(':') {
        return first + 1;
    }
    let after_scheme = url.find(':').filter(|&colon| colon < first);
    let host = url[after_scheme.map_or(0, |colon| colon + 1)..].trim_start_matches('/');
    (host.find(ENDS)).map_or(usize::MAX, |end| url.len() - host.len() + end + 1)
}
