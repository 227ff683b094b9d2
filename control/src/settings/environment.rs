//! The environment variables that override the file.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};

use super::{Draft, MAX_MESSAGES, excerpt, scalar, schema};
use crate::process::daemon::START_DIR;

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

pub(super) fn read(environment: &HashMap<OsString, OsString>, draft: &mut Draft) {
    warn_of_unknown(environment, draft);
    for (variable, key) in VARIABLES {
        let Some(raw) = environment.get(OsStr::new(variable)) else {
            continue;
        };
        let Some(text) = raw.to_str() else {
            draft.errors.push(format!(
                "{variable}: {key} is {raw:?}, but must be valid UTF-8"
            ));
            continue;
        };
        let schema = schema::of_key(key);
        match scalar::parse(schema, text) {
            Some(value) => draft.set(key, value, variable),
            // `NAME=` in a unit or a compose file means "not set", except where empty is a value.
            None if text.is_empty() => {}
            None => draft.errors.push(format!(
                "{variable}: {key} is \"{}\", but must be {}",
                excerpt(text),
                scalar::allowed(schema)
            )),
        }
    }
}

fn warn_of_unknown(environment: &HashMap<OsString, OsString>, draft: &mut Draft) {
    const MAX_DISTANCE: usize = 4;
    let known = VARIABLES.map(|(variable, _)| variable);
    let names = environment.keys().map(|name| name.to_string_lossy());
    let mut unknown: Vec<_> = names
        .filter(|name| {
            name.starts_with("REACTOR_") && name != START_DIR && !known.contains(&&**name)
        })
        .collect();
    unknown.sort_unstable();
    for name in unknown.iter().take(MAX_MESSAGES) {
        let distances = known.map(|known| (strsim::damerau_levenshtein(name, known), known));
        let nearest = distances
            .into_iter()
            .min()
            .filter(|it| it.0 <= MAX_DISTANCE);
        let advice = nearest.map(|(_, known)| format!("; did you mean {known}?"));
        let (name, advice) = (excerpt(name), advice.unwrap_or_default());
        (draft.warnings).push(format!("unknown variable {name} is ignored{advice}"));
    }
}
