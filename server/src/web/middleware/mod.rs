//! Middleware that most applications want.
//!
//! ```
//! use reactor_server::Router;
//! use reactor_server::middleware::{Csrf, ETag, RequestId, SecurityHeaders};
//!
//! let router = Router::new()
//!     .wrap(RequestId::new())
//!     .wrap(SecurityHeaders::new())
//!     .wrap(ETag::new())
//!     .wrap(Csrf::new());
//! ```
//!
//! What is added first runs first. Put [`Cors`] before any guard, since a preflight has no
//! credentials, and `Compression` before [`ETag`], so that a 304 compresses nothing.

mod address_filter;
#[cfg(feature = "compression")]
mod compression;
mod cors;
mod csrf;
mod etag;
mod https_redirect;
mod request_id;
mod rewrite;
mod security_headers;
mod set_headers;

pub use self::address_filter::AddressFilter;
#[cfg(feature = "compression")]
pub use self::compression::Compression;
pub use self::cors::Cors;
pub use self::csrf::Csrf;
pub use self::etag::ETag;
pub use self::https_redirect::HttpsRedirect;
#[cfg(feature = "acme")]
pub(crate) use self::https_redirect::challenge_token;
pub use self::request_id::RequestId;
pub use self::rewrite::Rewrite;
pub use self::security_headers::SecurityHeaders;
pub use self::set_headers::SetHeaders;

/// An origin as browsers send it: in lower case, with no default port and no slash at the end.
fn canonical_origin(origin: &str) -> String {
    let origin = origin.trim_end_matches('/').to_ascii_lowercase();
    let default_port = if origin.starts_with("https:") {
        ":443"
    } else {
        ":80"
    };
    origin.strip_suffix(default_port).unwrap_or(&origin).into()
}
