//! The parts of a request's URL.

use std::borrow::Cow;

use http::StatusCode;
use percent_encoding::percent_decode_str;
use reactor_protocol::syntax;
use serde::de::DeserializeOwned;

use super::fields::{self, Fields};
use super::text::Charset;
use crate::http::{Error, Request, Result};

impl Request {
    /// The query as a struct or a map, by the rules of [`Fields::parse`].
    ///
    /// ```
    /// use reactor_server::{Method, Request};
    ///
    /// #[derive(serde::Deserialize)]
    /// struct Search { page: Option<u32>, tag: Vec<String> }
    ///
    /// let search: Search = Request::new(Method::GET, "/?tag=a&tag=b").query()?;
    /// assert_eq!((search.page, search.tag.len()), (None, 2));
    /// # Ok::<(), reactor_server::Error>(())
    /// ```
    ///
    /// What does not fit is a 400 that names the field.
    pub fn query<T: DeserializeOwned>(&self) -> Result<T> {
        self.query_fields()?
            .parse_as(StatusCode::BAD_REQUEST, "query")
    }

    /// The decoded query. Text that is not UTF-8 is a 400. A `%` that begins no escape stands for
    /// itself, since that is how browsers send what was typed in the address bar.
    pub fn query_fields(&self) -> Result<Fields> {
        let query = self.query_string().unwrap_or_default();
        let mut fields = Fields::default();
        for pair in fields::urlencoded(query.as_bytes(), Charset::Utf8, "query") {
            let (name, value) = pair?;
            fields.push(name, value);
        }
        Ok(fields)
    }

    /// The last segment of the path that is not empty, decoded: `a b` for `/docs/a%20b/`. It is
    /// empty for `/`. It may hold a `/` or be `..`, so it is no file name.
    pub fn last_segment(&self) -> Result<Cow<'_, str>> {
        let segment = self.path().rsplit('/').find(|segment| !segment.is_empty());
        let decoded = percent_decode_str(segment.unwrap_or_default()).decode_utf8();
        decoded.map_err(|_| Error::bad_request("the path's last segment is not UTF-8"))
    }

    /// The port that the client asked for, or else its scheme's.
    pub fn port(&self) -> u16 {
        let authority = self.authority().unwrap_or_default();
        let port = syntax::split_authority(authority.as_bytes()).and_then(|(_, port)| port);
        port.unwrap_or(if self.scheme() == "https" { 443 } else { 80 })
    }
}

#[cfg(feature = "domains")]
impl Request {
    /// The host's registrable domain by the Public Suffix List, in lower case. An IP address has
    /// none, nor has a bare suffix such as `localhost`. Needs the feature `domains`.
    ///
    /// ```
    /// use reactor_server::{Method, Request};
    ///
    /// let mut request = Request::new(Method::GET, "/");
    /// request.headers_mut().insert("Host", "EU.shop.example.co.uk:8443")?;
    /// assert_eq!(request.domain().as_deref(), Some("example.co.uk"));
    /// assert_eq!(request.subdomains(), ["eu", "shop"]);
    /// # Ok::<(), reactor_server::Error>(())
    /// ```
    pub fn domain(&self) -> Option<String> {
        psl::domain_str(&self.host_name()?).map(String::from)
    }

    /// The labels before the [`domain`](Self::domain), from left to right. Needs the feature
    /// `domains`.
    pub fn subdomains(&self) -> Vec<String> {
        let name = self.host_name().unwrap_or_default();
        let labels = psl::domain_str(&name).and_then(|domain| name.strip_suffix(domain));
        let labels = labels.unwrap_or_default().split_terminator('.');
        labels.map(String::from).collect()
    }

    /// The host, unless it is an address. No top-level domain begins with a digit.
    fn host_name(&self) -> Option<String> {
        let host = self.host()?;
        let name = host.strip_suffix('.').unwrap_or(host);
        let is_numeric = name
            .rsplit('.')
            .next()?
            .starts_with(|c: char| c.is_ascii_digit());
        (!is_numeric && !name.starts_with('[')).then(|| name.to_ascii_lowercase())
    }
}
