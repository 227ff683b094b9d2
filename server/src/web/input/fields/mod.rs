//! Names and values, as in a query, a form or the Cookie header.

mod fault;
mod root;
#[cfg(test)]
mod tests;
mod tree;
mod value;

use std::borrow::Cow;
use std::fmt;

use http::StatusCode;
use percent_encoding::percent_decode;
use serde::de::DeserializeOwned;

pub(crate) use self::tree::{Found, is_named};
use super::text::{Charset, excerpt};
use crate::http::{Error, Result};

/// Decoded names and values, in the order that they were sent. A name may repeat.
///
/// ```
/// use reactor_server::{Method, Request};
///
/// let query = Request::new(Method::GET, "/?tag=caf%C3%A9&tag=a+b").query_fields()?;
/// assert_eq!(query.get("tag"), Some("café"));
/// assert!(query.get_all("tag").eq(["café", "a b"]));
/// # Ok::<(), reactor_server::Error>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    /// The first value of `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.get_all(name).next()
    }

    /// Every value of `name`, with those sent as `name[]` or `name[0]`.
    pub fn get_all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.iter().filter(move |(other, _)| is_named(other, name));
        named.map(|(_, value)| value)
    }

    /// Every name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The number of values.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The fields as a struct or a map.
    ///
    /// | Sent | Fills |
    /// |---|---|
    /// | `tag=a&tag=b`, `tag[]=a&tag[]=b`, `tag[0]=a&tag[1]=b` | a `Vec` |
    /// | `addr[city]=x`, `items[0][name]=x`, `items[][name]=x` | a struct or a map, up to 8 brackets deep |
    /// | `on`, `1`, `true`, `yes`; also beside a hidden field's `0` | `true` |
    /// | an empty value | `None`, unless the type takes empty text, as `String` does |
    ///
    /// What does not fit is a 422 that names the field.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        self.parse_as(StatusCode::UNPROCESSABLE_ENTITY, "form")
    }

    pub(crate) fn parse_as<T: DeserializeOwned>(
        &self,
        status: StatusCode,
        what: &str,
    ) -> Result<T> {
        fault::deserialize(self).map_err(|cause| {
            let cause = cause.to_string();
            Error::new(
                status,
                format!("the {what} is invalid: {}", excerpt(&cause)),
            )
        })
    }

    pub(crate) fn push(&mut self, name: String, value: String) {
        self.0.push((name, value));
    }
}

/// Shows names only: values hold passwords, and this output ends up in logs.
impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.iter().map(|(name, _)| name);
        f.debug_list().entries(names).finish()
    }
}

/// The names and values of `application/x-www-form-urlencoded` text. `what` is for errors.
pub(crate) fn urlencoded<'a>(
    input: &'a [u8],
    charset: Charset,
    what: &'a str,
) -> impl Iterator<Item = Result<(String, String)>> {
    let decode = move |raw: &[u8]| {
        let spaced: Vec<u8> = raw
            .iter()
            .map(|&b| if b == b'+' { b' ' } else { b })
            .collect();
        let bytes: Cow<'_, [u8]> = percent_decode(&spaced).into();
        charset.decode(&bytes).map(Cow::into_owned).ok()
    };
    let pairs = input
        .split(|&byte| byte == b'&')
        .filter(|pair| !pair.is_empty());
    pairs.zip(1..).map(move |(pair, number): (_, usize)| {
        let mut halves = pair.splitn(2, |&byte| byte == b'=');
        let mut next = || decode(halves.next().unwrap_or_default());
        let name = next().ok_or_else(|| {
            Error::bad_request(format!("the name of {what} field {number} is not UTF-8"))
        })?;
        let value = next().ok_or_else(|| {
            Error::bad_request(format!(
                "the {what} field {:?} is not UTF-8",
                excerpt(&name)
            ))
        })?;
        Ok((name, value))
    })
}
