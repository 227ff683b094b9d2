//! Credentials, and guards that turn them into an identity.
//!
//! ```
//! use reactor_server::auth::{Guard, Identity, secrets_match};
//! use reactor_server::{Request, Result, Router};
//!
//! async fn me(request: Request) -> Result<String> {
//!     Ok(request.identity()?.id().into())
//! }
//!
//! let guard = Guard::bearer(async |_, token| {
//!     Ok(secrets_match(token, "s3cret").then(|| Identity::new("robot")))
//! });
//! let router = Router::new().get("/me", me).wrap(guard);
//! ```

mod credentials;
mod forward;
mod guard;
#[cfg(feature = "htpasswd")]
mod htpasswd;
mod jwt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use self::credentials::Credentials;
pub use self::forward::ForwardAuth;
pub use self::guard::Guard;
#[cfg(feature = "htpasswd")]
pub use self::htpasswd::UsersFile;
pub use self::jwt::{Algorithm, Jwt, JwtSigner};
pub use super::secret::secrets_match;
use crate::http::{Error, Request, Result};

/// Who a request is from, and what is claimed about them.
///
/// ```
/// let ada = reactor_server::auth::Identity::new("ada").with_claim("admin", true);
/// assert_eq!(ada.claim("admin"), Some(true));
/// ```
// Sessions store this, so the names of its fields are part of their format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    id: String,
    #[serde(default)]
    claims: Map<String, Value>,
}

impl Identity {
    /// An identity with no claims.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            claims: Map::new(),
        }
    }

    /// Adds a claim, in place of any of that name.
    #[must_use]
    pub fn with_claim(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.claims.insert(name.into(), value.into());
        self
    }

    /// The user's name or number.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The claim `name`, if there is one and it is a `T`.
    pub fn claim<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        T::deserialize(self.claims.get(name)?).ok()
    }

    /// Every claim.
    pub fn claims(&self) -> &Map<String, Value> {
        &self.claims
    }
}

impl Request {
    /// The identity that a [`Guard`] established. Having none is the programmer's mistake, and a
    /// 500; behind an [`optional`](Guard::optional) guard, use `.ok()`.
    pub fn identity(&self) -> Result<&Identity> {
        self.extension()
            .ok_or_else(|| Error::internal("no Guard gave the request an identity"))
    }
}
