//! The Authorization header.

use std::fmt;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::http::{Error, Request, Result};
use crate::web::input::text::Charset;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A user name and a password, from the Basic scheme.
#[derive(Clone)]
pub struct Credentials {
    username: String,
    password: String,
}

impl Credentials {
    /// What stands before the first colon.
    pub fn username(&self) -> &str {
        &self.username
    }

    /// All that follows it.
    pub fn password(&self) -> &str {
        &self.password
    }
}

/// Leaves out the password.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut credentials = f.debug_struct("Credentials");
        credentials
            .field("username", &self.username)
            .finish_non_exhaustive()
    }
}

impl Request {
    /// The credentials of the Basic scheme (RFC 7617), if the request uses it.
    ///
    /// ```
    /// use reactor_server::{Method, Request};
    ///
    /// let mut request = Request::new(Method::GET, "/");
    /// request.headers_mut().insert("Authorization", "basic YWRhOmE6Yg==")?;
    /// let credentials = request.basic_credentials()?.unwrap();
    /// assert_eq!((credentials.username(), credentials.password()), ("ada", "a:b"));
    /// # Ok::<(), reactor_server::Error>(())
    /// ```
    ///
    /// Malformed ones are a 400.
    pub fn basic_credentials(&self) -> Result<Option<Credentials>> {
        let Some(encoded) = self.authorization("basic")? else {
            return Ok(None);
        };
        let bytes = BASE64
            .decode(encoded)
            .map_err(|_| malformed("is not Base64"))?;
        // Appendix B.2: clients that predate the charset parameter send ISO-8859-1.
        let text = Charset::Utf8
            .decode(&bytes)
            .or_else(|_| Charset::Windows1252.decode(&bytes));
        let text = text.unwrap_or_default();
        if text.contains(|c: char| c.is_ascii_control()) {
            return Err(malformed("has a control character in its credentials"));
        }
        let pair = text.split_once(':');
        let (username, password) = pair.ok_or_else(|| malformed("has no colon after the user"))?;
        Ok(Some(Credentials {
            username: username.into(),
            password: password.into(),
        }))
    }

    /// The token of the Bearer scheme (RFC 6750), if the request uses it. One that is empty or is
    /// not a single word of ASCII is a 400.
    pub fn bearer_token(&self) -> Result<Option<&str>> {
        self.token("Bearer")
    }

    pub(super) fn token(&self, scheme: &str) -> Result<Option<&str>> {
        match self.authorization(scheme)? {
            Some(token) if token.is_empty() || !token.iter().all(u8::is_ascii_graphic) => {
                Err(malformed(&format!("has no valid token after {scheme}")))
            }
            token => Ok(token.and_then(|token| str::from_utf8(token).ok())),
        }
    }

    /// What follows `scheme`, which matches in any case (RFC 9110 §11.1).
    fn authorization(&self, scheme: &str) -> Result<Option<&[u8]>> {
        let mut values = self.headers().values("authorization");
        let value = values.next().unwrap_or_default();
        if values.next().is_some() {
            return Err(malformed("is repeated"));
        }
        let (sent, rest) = value.split_at(memchr::memchr(b' ', value).unwrap_or(value.len()));
        Ok(sent
            .eq_ignore_ascii_case(scheme.as_bytes())
            .then(|| rest.trim_ascii()))
    }
}

fn malformed(why: &str) -> Error {
    Error::bad_request(format!("the Authorization header {why}"))
}
