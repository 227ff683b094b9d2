//! Header fields: one arena of bytes, and the ranges of each name and value.

use std::fmt;

use reactor_protocol::http1::{Field, Span};
use reactor_protocol::syntax;

use super::{Error, Result};

/// A pooled arena larger than this is freed instead.
const MAX_POOLED_BYTES: usize = 16 * 1024;

/// Header or trailer fields, in their order. Names match in any case.
///
/// ```
/// let mut headers = reactor_server::Headers::new();
/// headers.append("Vary", "Accept")?;
/// headers.append("vary", "Cookie")?;
/// assert_eq!(headers.get("VARY"), Some("Accept"));
/// assert_eq!(headers.get_all("vary").count(), 2);
/// assert_eq!(headers.joined("vary").as_deref(), Some("Accept, Cookie"));
/// assert!(headers.insert("Location", "/a\r\nSet-Cookie: x").is_err());
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// A value may hold bytes that are not UTF-8. [`get`](Self::get) and [`get_all`](Self::get_all)
/// pass over such a value; [`get_bytes`](Self::get_bytes) and [`iter`](Self::iter) show it.
#[derive(Clone, Default)]
pub struct Headers {
    /// Each field lies here as on an HTTP/1 line, so writing it out takes one copy.
    bytes: Vec<u8>,
    fields: Vec<Field>,
    /// How many of `bytes` are a message's head as it arrived.
    adopted: usize,
}

impl Headers {
    /// No fields.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn with_capacity(fields: usize, bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            fields: Vec::with_capacity(fields),
            adopted: 0,
        }
    }

    /// The first value of `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.get_all(name).next()
    }

    /// The first value of `name`, as it was sent.
    pub fn get_bytes(&self, name: &str) -> Option<&[u8]> {
        self.values(name).next()
    }

    /// All the values of `name` as one, joined by a comma, or for Cookie by a semicolon (RFC 9110
    /// §5.3). Set-Cookie cannot be split again; use [`get_all`](Self::get_all) for that.
    pub fn joined(&self, name: &str) -> Option<String> {
        let separator = if name.eq_ignore_ascii_case("cookie") {
            "; "
        } else {
            ", "
        };
        let values: Vec<_> = self.get_all(name).collect();
        (!values.is_empty()).then(|| values.join(separator))
    }

    /// The value of each field called `name`. Values are not split at commas.
    pub fn get_all<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
        let values = self.values(name);
        values.filter_map(|value| std::str::from_utf8(value).ok())
    }

    /// Whether there is a field called `name`.
    pub fn contains(&self, name: &str) -> bool {
        self.get_bytes(name).is_some()
    }

    /// Every name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.raw()
            .map(|(name, value)| (std::str::from_utf8(name).unwrap_or_default(), value))
    }

    /// The number of fields.
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Whether there are no fields.
    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    /// Adds a field after any others of that name.
    ///
    /// Fails, and changes nothing, if the name is not a token or the value holds a line break or
    /// another control character.
    #[inline]
    pub fn append(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let value = self.check(name, value.as_ref())?;
        self.push(name.as_bytes(), value);
        Ok(())
    }

    /// Replaces every field of that name. Fails as [`append`](Self::append) does.
    #[inline]
    pub fn insert(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let value = self.check(name, value.as_ref())?;
        self.remove(name);
        self.push(name.as_bytes(), value);
        Ok(())
    }

    /// Removes every field of that name.
    #[inline]
    pub fn remove(&mut self, name: &str) {
        self.retain(|other, _| !other.eq_ignore_ascii_case(name.as_bytes()));
    }

    #[inline]
    fn check<'v>(&self, name: &str, value: &'v [u8]) -> Result<&'v [u8]> {
        let fits = u32::try_from(self.bytes.len() + name.len() + 2 + value.len()).is_ok();
        if fits && syntax::is_token(name.as_bytes()) && syntax::is_field_value(value) {
            return Ok(value.trim_ascii());
        }
        Err(Error::internal(format!(
            "the header {name:?} has an invalid name, or a control character in its value"
        )))
    }

    /// Copies fields that a parser found in `section`.
    pub(crate) fn from_section(section: &[u8], fields: Vec<Field>) -> Self {
        let bytes = section.to_vec();
        Self {
            bytes,
            fields,
            adopted: 0,
        }
    }

    /// The list for a parser to fill, before [`Headers::adopt_section`].
    #[inline]
    pub(crate) fn fields_mut(&mut self) -> &mut Vec<Field> {
        &mut self.fields
    }

    /// Copies the bytes that the parser's positions refer to.
    #[inline]
    pub(crate) fn adopt_section(&mut self, section: &[u8]) {
        self.bytes.clear();
        self.bytes.extend_from_slice(section);
        self.adopted = section.len();
    }

    pub(super) fn adopted_section(&self) -> Option<&[u8]> {
        self.bytes.get(..self.adopted).filter(|it| !it.is_empty())
    }

    /// Adds a field that is known to be valid.
    #[inline(always)]
    pub(crate) fn push(&mut self, name: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        let colon = start + name.len();
        self.bytes.extend_from_slice(name);
        self.bytes.extend_from_slice(b": ");
        self.bytes.extend_from_slice(value);
        self.fields.push(Field {
            name: Span::new(start, colon),
            value: Span::new(colon + 2, self.bytes.len()),
        });
    }

    /// Each field's name, and its whole HTTP/1 line without the CRLF.
    #[inline]
    pub(crate) fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields.iter().map(|Field { name, value }| {
            let line = &self.bytes[name.start as usize..value.end as usize];
            (&line[..name.range().len()], line)
        })
    }

    #[inline]
    pub(crate) fn raw(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + Clone {
        let part = |span: Span| &self.bytes[span.range()];
        let fields = self.fields.iter();
        fields.map(move |field| (part(field.name), part(field.value)))
    }

    #[inline]
    pub(crate) fn values<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let is_named = move |span: Span| {
            span.range().len() == name.len()
                && self.bytes[span.range()].eq_ignore_ascii_case(name.as_bytes())
        };
        let named = self.fields.iter().filter(move |field| is_named(field.name));
        named.map(|field| &self.bytes[field.value.range()])
    }

    /// The names of the fields that were added to a head received over HTTP/1.
    pub(crate) fn added_names(&self) -> impl Iterator<Item = &[u8]> {
        // The arena begins with that head, and nothing added to it holds a line break.
        let end = memchr::memrchr(b'\n', &self.bytes).unwrap_or(usize::MAX);
        let names = self.fields.iter().map(|field| field.name.range());
        (names.filter(move |name| name.start > end)).map(|name| &self.bytes[name])
    }

    /// Whether a comma-separated list under `name` has `token`, in any case.
    pub(crate) fn has_token(&self, name: &str, token: &str) -> bool {
        let mut members = self.values(name).flat_map(syntax::list);
        members.any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
    }

    /// Whether Content-Type is that of server-sent events.
    pub(crate) fn names_event_stream(&self) -> bool {
        const TYPE: &[u8] = b"text/event-stream";
        let start = (self.get_bytes("content-type")).and_then(|value| value.get(..TYPE.len()));
        start.is_some_and(|start| start.eq_ignore_ascii_case(TYPE))
    }

    #[inline]
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) {
        let Self { bytes, fields, .. } = self;
        fields.retain(|field| keep(&bytes[field.name.range()], &bytes[field.value.range()]));
    }

    /// Removes all fields, and says whether the storage is small enough to pool.
    #[inline]
    pub(crate) fn reset(&mut self) -> bool {
        self.adopted = 0;
        self.bytes.clear();
        self.fields.clear();
        self.bytes.capacity() <= MAX_POOLED_BYTES
            && self.fields.capacity() <= MAX_POOLED_BYTES / size_of::<Field>()
    }
}

/// Shows names only: values hold cookies and credentials, and this output ends up in logs.
impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.iter().map(|(name, _)| name);
        f.debug_list().entries(names).finish()
    }
}
