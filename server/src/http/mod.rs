//! Requests, responses and bodies, the same for every version of HTTP.

mod body;
pub(crate) mod budget;
pub(crate) mod date;
mod error;
mod headers;
pub(crate) mod host_pattern;
mod into_response;
mod link;
mod pace;
mod pipe;
pub(crate) mod recycle;
mod request;
mod response;
pub(crate) mod spelling;
mod tunnel;

pub(crate) use body::Source;
pub use body::{Body, BodySender};
pub(crate) use error::know_as_sendable;
pub use error::{Error, Result};
pub use headers::Headers;
pub use into_response::IntoResponse;
pub use link::ClientCertificate;
pub(crate) use link::Link;
pub(crate) use pace::{Allowance, Pace};
pub(crate) use pipe::PipeWriter;
pub use request::Request;
pub(crate) use request::RouteInfo;
pub use response::Response;
pub(crate) use tunnel::{OnUpgrade, Tunnel};
