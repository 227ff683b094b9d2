//! The `redirect` action.

use std::future::ready;

use http::StatusCode;

use crate::config;
use crate::http::{Request, Response, Result};
use crate::router::{self, Handler};
use crate::setup_error::SetupError;
use crate::web::template;

#[derive(Clone)]
pub(super) struct Redirect {
    status: StatusCode,
    to: String,
    keeps_query: bool,
}

impl Redirect {
    /// `pattern` is the route's. Errors and warnings name their key from the route down.
    pub(super) fn new(
        settings: &config::Redirect,
        pattern: &str,
        warnings: &mut Vec<SetupError>,
    ) -> Result<Self, SetupError> {
        let filled = filled_in(&settings.to, pattern, "redirect.to", warnings);
        if let Some((_, placeholder)) = filled.iter().find(|it| it.0 < end_of_host(&settings.to)) {
            let rule = "must come after a \"/\", where it cannot change the host";
            return Err(SetupError::at(
                "redirect.to",
                format!("{placeholder} {rule}"),
            ));
        }
        Ok(Self {
            status: StatusCode::from_u16(settings.status).unwrap_or(StatusCode::FOUND),
            keeps_query: settings.keep_query.unwrap_or(!filled.is_empty()),
            to: settings.to.clone(),
        })
    }
}

impl Handler for Redirect {
    fn handle(&self, request: Request) -> impl Future<Output = Result<Response>> {
        let location = template::fill(&self.to, &request, self.keeps_query);
        ready(Ok(Response::redirect(self.status, &location)))
    }
}

/// The placeholders of `to` that `pattern` has. One that it lacks is a warning.
pub(super) fn filled_in<'t>(
    to: &'t str,
    pattern: &str,
    key: &str,
    warnings: &mut Vec<SetupError>,
) -> Vec<(usize, &'t str)> {
    let names = router::parameter_names(pattern);
    let is_known = |it: &(usize, &str)| names.iter().any(|known| **known == it.1[1..]);
    let (known, unknown): (Vec<_>, Vec<_>) = template::placeholders(to).partition(is_known);
    for (_, placeholder) in unknown
        .iter()
        .filter(|it| to[..it.0].ends_with('/') && it.1.len() > 1)
    {
        let message = format!("the path has no {placeholder}, so it is sent as it stands");
        warnings.push(SetupError::at(key, message));
    }
    known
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
