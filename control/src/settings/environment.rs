//! The environment variables that override the file.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};

use serde_json::Value;

use super::{Draft, MAX_MESSAGES, app, excerpt, misfit, scalar, schema};
use crate::process::daemon::START_DIR;
use crate::process::successor::HANDOVER;

/// Each variable and the key that it sets.
pub(crate) const VARIABLES: [(&str, &str); 21] = [
    ("REACTOR_BIND_HOST", "bind_host"),
    ("REACTOR_BIND_PORT", "bind_port"),
    ("REACTOR_WORKER_THREADS", "worker_threads"),
    ("REACTOR_IO_BACKEND", "io_backend"),
    ("REACTOR_MAX_CONNECTIONS", "max_connections"),
    ("REACTOR_IDLE_TIMEOUT", "idle_timeout_sec"),
    ("REACTOR_REQUEST_TIMEOUT", "request_timeout_sec"),
    (
        "REACTOR_SHUTDOWN_DRAIN_TIMEOUT",
        "shutdown_drain_timeout_sec",
    ),
    ("REACTOR_TLS_ENABLED", "tls.enabled"),
    ("REACTOR_TLS_CERT", "tls.cert_file"),
    ("REACTOR_TLS_KEY", "tls.key_file"),
    ("REACTOR_HTTP2_ENABLED", "http2.enabled"),
    (
        "REACTOR_HTTP2_MAX_CONCURRENT_STREAMS",
        "http2.max_concurrent_streams",
    ),
    (
        "REACTOR_HTTP2_INITIAL_WINDOW_SIZE",
        "http2.initial_window_size",
    ),
    ("REACTOR_HTTP2_MAX_FRAME_SIZE", "http2.max_frame_size"),
    (
        "REACTOR_HTTP2_MAX_HEADER_LIST_SIZE",
        "http2.max_header_list_size",
    ),
    ("REACTOR_LOG_LEVEL", "log.level"),
    ("REACTOR_LOG_FILE", "log.file"),
    ("REACTOR_RATE_LIMIT_ENABLED", "rate_limit.enabled"),
    ("REACTOR_RATE_LIMIT_DRY_RUN", "rate_limit.dry_run"),
    ("REACTOR_RATE_LIMIT_STATUS_CODE", "rate_limit.status_code"),
];

/// The process's own variables win over those `in_file`, which is `.env`.
pub(super) fn read(
    in_file: Vec<(String, String, String)>,
    process: &HashMap<OsString, OsString>,
    root: &Value,
    draft: &mut Draft,
) {
    let own = draft.declared.iter().flat_map(|it| it.variables());
    let known: Vec<_> = VARIABLES
        .iter()
        .map(|it| (it.0.into(), it.1.into()))
        .chain(own)
        .collect();
    let names = process
        .keys()
        .map(|name| name.to_string_lossy().into_owned());
    warn_of_unknown(
        names.chain(in_file.iter().map(|it| it.0.clone())),
        &known,
        draft,
    );

    let mut given = Vec::new();
    for (variable, key) in &known {
        let lines = in_file.iter().filter(|(name, ..)| name == variable);
        let last = lines
            .map(|(_, text, place)| (format!("{place}: {variable}"), key, Some(&**text)))
            .next_back();
        given.extend(last.filter(|_| {
            process
                .get(OsStr::new(variable))
                .is_none_or(|it| it.is_empty())
        }));
    }
    for (variable, key) in &known {
        given.extend(
            process
                .get(OsStr::new(variable))
                .map(|raw| (variable.clone(), key, raw.to_str())),
        );
    }
    for (origin, key, text) in given {
        let Some(text) = text else {
            draft
                .errors
                .push(format!("{origin}: {key} must be valid UTF-8"));
            continue;
        };
        let schema = schema::along(root, key);
        // A required secret that is left blank, as in a template, has not been given.
        let is_blank = text.is_empty() && app::is_declared(key);
        match scalar::parse_any(schema, text).filter(|_| !is_blank) {
            Some(value) => draft.set(key, value, &origin),
            // `NAME=` in a unit or a compose file means "not set", except where empty is a value.
            None if text.is_empty() => {}
            None => (draft.errors).push(format!(
                "{origin}: {}",
                misfit(key, &format!("\"{text}\""), schema)
            )),
        }
    }
}

/// Platforms set variables of their own that begin with an application's name, so one of those is
/// mentioned only if it is nearly a known one.
fn warn_of_unknown(
    names: impl Iterator<Item = String>,
    known: &[(String, String)],
    draft: &mut Draft,
) {
    const MAX_DISTANCE: usize = 4;
    const MAX_OWN_DISTANCE: usize = 2;
    let is_known = |name: &String| {
        [START_DIR, HANDOVER].contains(&name.as_str()) || known.iter().any(|it| it.0 == *name)
    };
    let prefix = draft.declared.as_ref().map(|_| app::prefix());
    let mut warnings = Vec::new();
    for name in BTreeSet::from_iter(names.filter(|name| !is_known(name))) {
        let nearest = |most| {
            let distances = known
                .iter()
                .map(|it| (strsim::damerau_levenshtein(&name, &it.0), &it.0));
            distances
                .min()
                .filter(|it| it.0 <= most)
                .map(|it| format!("; did you mean {}?", it.1))
        };
        let advice = match &prefix {
            _ if name.starts_with("REACTOR_") => Some(nearest(MAX_DISTANCE).unwrap_or_default()),
            Some(prefix) if name.starts_with(prefix) => nearest(MAX_OWN_DISTANCE),
            _ => None,
        };
        warnings
            .extend(advice.map(|it| format!("unknown variable {} is ignored{it}", excerpt(&name))));
    }
    draft
        .warnings
        .extend(warnings.into_iter().take(MAX_MESSAGES));
}
