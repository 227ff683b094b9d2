//! Changes a request's path on its way to the handler.

use crate::http::{Error, Request, Response, Result, spelling};
use crate::router::{Middleware, Next};
use crate::setup_error::SetupError;
use crate::web::template;

/// Gives the handler another path. The route has been chosen, and stays.
///
/// ```
/// use reactor_server::{Handler, Proxy, Router, middleware::Rewrite};
///
/// let old = Proxy::new(["http://127.0.0.1:9000"])?.with(Rewrite::new("/v2/users/:id")?);
/// let router = Router::new().get("/u/:id", old);
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// The route's parameters are filled in, and the query is kept after any that `to` has. `Files`
/// looks the whole new path up under its root. A parameter that would bring a `..` into it is a 400.
#[derive(Clone, Debug)]
#[must_use]
pub struct Rewrite(String);

impl Rewrite {
    /// `to` is a path, as it would stand in a URL.
    pub fn new(to: &str) -> Result<Self, SetupError> {
        let is_in_url = to.bytes().all(|it| it.is_ascii_graphic() && it != b'#');
        match to.starts_with('/') && is_in_url && !has_dots(to.split('?').next().unwrap_or(to)) {
            true => Ok(Self(to.into())),
            false => Err(SetupError::new(
                "must be a percent-encoded path that begins with \"/\" and has no . or .. in it",
            )),
        }
    }
}

/// In any reading of it.
fn has_dots(path: &str) -> bool {
    let is_clear = |all: Vec<String>| !all.iter().any(|it| spelling::climbs_above(it, usize::MAX));
    !spelling::is_plain(path) && !spelling::readings(path).is_some_and(is_clear)
}

impl Middleware for Rewrite {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        let target = template::fill(&self.0, &request, true);
        request.0.rewrite(&target);
        match has_dots(request.path()) {
            true => Err(Error::ambiguous_path()),
            false => Ok(next.run(request).await),
        }
    }
}
