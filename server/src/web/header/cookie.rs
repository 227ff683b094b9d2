//! Cookies, both ways (RFC 6265).

use std::fmt::{self, Write};
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};
use reactor_protocol::syntax;

use crate::http::{Error, Request, Response, Result};
use crate::web::input::Fields;
use crate::web::input::text::excerpt;

/// What is not a cookie-octet (§4.1.1), and the escape character itself.
const NOT_IN_VALUE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b',')
    .add(b';')
    .add(b'\\')
    .add(b'%');

/// Browsers silently drop a cookie whose name and value are longer together.
const MAX_SIZE: usize = 4096;

/// A cookie to set.
///
/// ```
/// use reactor_server::{Cookie, Response};
///
/// let response = Response::text("saved").with_cookie(Cookie::new("theme", "très noir"))?;
/// assert_eq!(
///     response.headers().get("set-cookie"),
///     Some("theme=tr%C3%A8s%20noir; Path=/; HttpOnly; SameSite=Lax"),
/// );
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// The value may be any text: it is percent-encoded, and [`Request::cookie`] decodes it.
#[derive(Clone)]
#[must_use]
pub struct Cookie {
    name: String,
    value: String,
    path: String,
    domain: Option<String>,
    max_age: Option<Duration>,
    secure: Option<bool>,
    http_only: bool,
    same_site: SameSite,
}

/// Which requests that begin on another site carry a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSite {
    /// None of them.
    Strict,
    /// Only those that follow a link.
    Lax,
    /// All of them. The cookie is then Secure, as browsers demand.
    None,
}

impl Cookie {
    /// A cookie for the whole site, hidden from scripts, `SameSite=Lax`, and kept until the browser
    /// closes.
    pub fn new(name: impl Into<String>, value: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            value: value.into(),
            path: "/".into(),
            domain: None,
            max_age: None,
            secure: None,
            http_only: true,
            same_site: SameSite::Lax,
        }
    }

    /// Removes the cookie of that name. Give it the path and domain that it was set with.
    pub fn removal(name: impl Into<String>) -> Self {
        Self::new(name, "").max_age(Duration::ZERO)
    }

    /// Sends it only to this path and those below it.
    pub fn path(mut self, path: impl Into<String>) -> Self {
        self.path = path.into();
        self
    }

    /// Sends it to this domain and all of its subdomains.
    pub fn domain(mut self, domain: impl Into<String>) -> Self {
        self.domain = Some(domain.into());
        self
    }

    /// Keeps it for this long.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = Some(age);
        self
    }

    /// Whether it is sent over HTTPS only. A name that begins `__Host-` or `__Secure-` always is.
    pub fn secure(mut self, secure: bool) -> Self {
        self.secure = Some(secure);
        self
    }

    /// Whether it is hidden from scripts.
    pub fn http_only(mut self, http_only: bool) -> Self {
        self.http_only = http_only;
        self
    }

    /// Which requests from other sites carry it.
    pub fn same_site(mut self, same_site: SameSite) -> Self {
        self.same_site = same_site;
        self
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// A cookie with these attributes and `value`. Unless told otherwise, it is Secure on HTTPS.
    pub(crate) fn filled(&self, value: String, is_https: bool) -> Self {
        let secure = self.secure.or(Some(is_https));
        Self {
            value,
            secure,
            ..self.clone()
        }
    }

    fn header_value(&self) -> Result<String> {
        let Self { name, path, .. } = self;
        let refuse = |why: &str| Err(Error::internal(format!("the cookie {name:?} {why}")));
        let is_plain = |text: &String| text.bytes().all(|b| b.is_ascii_graphic() && b != b';');
        let has_prefix = |prefix: &str| {
            name.get(..prefix.len())
                .is_some_and(|head| head.eq_ignore_ascii_case(prefix))
        };
        if !syntax::is_token(name.as_bytes()) {
            return refuse("has a name that is not a token");
        }
        if !path.starts_with('/') || !self.domain.iter().chain([path]).all(is_plain) {
            return refuse("has an invalid path or domain");
        }
        if has_prefix("__Host-") && (path != "/" || self.domain.is_some()) {
            return refuse("must have the path / and no domain");
        }
        let mut text = format!("{name}={}", utf8_percent_encode(&self.value, NOT_IN_VALUE));
        if text.len() > MAX_SIZE {
            return refuse("is longer than the 4096 bytes that browsers keep");
        }
        write!(text, "; Path={path}")?;
        if let Some(domain) = &self.domain {
            write!(text, "; Domain={domain}")?;
        }
        if let Some(age) = self.max_age {
            write!(text, "; Max-Age={}", age.as_millis().div_ceil(1000))?;
        }
        let must_be_secure =
            self.same_site == SameSite::None || has_prefix("__Host-") || has_prefix("__Secure-");
        if must_be_secure || self.secure == Some(true) {
            text += "; Secure";
        }
        if self.http_only {
            text += "; HttpOnly";
        }
        write!(text, "; SameSite={:?}", self.same_site)?;
        Ok(text)
    }
}

/// Leaves out the value, which may be a credential.
impl fmt::Debug for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cookie")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}

impl Response {
    /// Adds a cookie. One that a browser would drop, for its name, path or size, is an error.
    pub fn with_cookie(mut self, cookie: Cookie) -> Result<Self> {
        self.headers_mut()
            .append("Set-Cookie", cookie.header_value()?)?;
        Ok(self)
    }
}

impl Request {
    /// The first cookie called `name`, decoded. A value that is not UTF-8 is a 400. Other cookies
    /// may be as malformed as they like, since any site on the domain can set them.
    pub fn cookie(&self, name: &str) -> Result<Option<String>> {
        let found = self
            .raw_cookies()
            .flatten()
            .find(|(other, _)| *other == name.as_bytes());
        found.map(|(_, value)| decode(name, value)).transpose()
    }

    /// Every cookie, decoded. One that is malformed is a 400 that gives its name or position.
    pub fn cookies(&self) -> Result<Fields> {
        let mut cookies = Fields::default();
        for (index, pair) in self.raw_cookies().enumerate() {
            let pair = pair.and_then(|(name, value)| Some((str::from_utf8(name).ok()?, value)));
            let (name, value) = pair.filter(|(name, _)| !name.is_empty()).ok_or_else(|| {
                let number = index + 1;
                Error::bad_request(format!("cookie {number} is not of the form name=value"))
            })?;
            cookies.push(name.into(), decode(name, value)?);
        }
        Ok(cookies)
    }

    /// Names are never decoded: an escape would be a way around the `__Host-` prefix.
    fn raw_cookies(&self) -> impl Iterator<Item = Option<(&[u8], &[u8])>> {
        let pairs = self
            .headers()
            .values("cookie")
            .flat_map(|line| line.split(|&b| b == b';'));
        pairs
            .filter(|pair| !pair.trim_ascii().is_empty())
            .map(|pair| {
                let equals = memchr::memchr(b'=', pair)?;
                Some((pair[..equals].trim_ascii(), pair[equals + 1..].trim_ascii()))
            })
    }
}

fn decode(name: &str, value: &[u8]) -> Result<String> {
    let unquoted = value
        .strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""));
    match percent_decode(unquoted.unwrap_or(value)).decode_utf8() {
        Ok(text) => Ok(text.into_owned()),
        Err(_) => Err(Error::bad_request(format!(
            "the cookie {:?} is not UTF-8",
            excerpt(name)
        ))),
    }
}
