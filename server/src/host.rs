//! What `reactor-control` needs to run a server. The two crates are released in lockstep, and this
//! interface may change in any release.

pub use crate::acme::CertificateReport;
pub use crate::connection::access_log::AccessLogSink;
pub use crate::courier::flush;
pub use crate::drain::Drain;
pub use crate::router::Explanation;
pub use crate::setup_error::SetupError;
pub use crate::stats::{Counters, LATENCY_BOUNDS_US, Limit};
pub use crate::web::proxy::UpstreamReport;
pub use crate::worker::{
    App, Host, Launch, Listeners, Phase, ProcessCounters, QuicHandover, Report, Snapshot,
    WorkerReport,
};

/// Names the TLS implementation.
pub fn tls_library() -> String {
    "rustls 0.23 with aws-lc-rs".into()
}

/// Whether the client could send a request there.
pub fn is_url(url: &str) -> bool {
    crate::client::Endpoint::parse(url, &Default::default()).is_ok()
}
