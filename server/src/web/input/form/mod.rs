//! HTML forms, URL-encoded or multipart.

mod limits;
mod multipart;
mod part;
mod spool;
mod upload;

use std::fmt;
use std::rc::Rc;

use serde::de::DeserializeOwned;

pub use self::limits::FormLimits;
use self::multipart::{Event, Parser};
use self::part::Part;
use self::spool::Spool;
pub(crate) use self::spool::buffered;
pub use self::upload::Upload;
use super::content::Format;
use super::fields::{self, Fields};
use super::text::excerpt;
use crate::http::budget::Charge;
use crate::http::{Body, Error, Request, Result};
use crate::web::header::grammar;

/// How much of a multipart body is parsed at a time. Buffers then stay small however it arrives,
/// and a client that stalls holds little.
const PIECE_SIZE: usize = 16 * 1024;

/// The fields and files of a form. Clones share them.
///
/// ```no_run
/// use reactor_server::{Request, Result};
///
/// async fn upload(mut request: Request) -> Result<String> {
///     let form = request.form_data().await?;
///     if let Some(photo) = form.file("photo") {
///         photo.save("/srv/app/photo").await?;
///     }
///     Ok(format!("saved as {}", form.fields().get("caption").unwrap_or("untitled")))
/// }
/// ```
#[derive(Clone, Default)]
pub struct Form(Rc<Content>);

#[derive(Default)]
struct Content {
    fields: Fields,
    files: Vec<Upload>,
    /// Fields and names count against `max_buffered_body_bytes` for as long as they live.
    charge: Charge,
}

impl Form {
    /// The fields that are not files.
    pub fn fields(&self) -> &Fields {
        &self.0.fields
    }

    /// The first file of the field `name` or `name[]`. A file input that was left empty has none.
    pub fn file(&self, name: &str) -> Option<&Upload> {
        self.files()
            .iter()
            .find(|file| fields::is_named(file.field(), name))
    }

    /// Every file, in the order sent.
    pub fn files(&self) -> &[Upload] {
        &self.0.files
    }
}

impl fmt::Debug for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut form = f.debug_struct("Form");
        form.field("fields", self.fields())
            .field("files", &self.files())
            .finish()
    }
}

impl Request {
    /// The fields of [`form_data`](Self::form_data) as a struct or a map: see [`Fields::parse`].
    pub async fn form<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.form_data().await?.fields().parse()
    }

    /// Reads a URL-encoded or multipart form, within the route's [`FormLimits`].
    ///
    /// The request keeps the form, so middleware and the handler can each ask for it. A multipart
    /// body is used up by that. No body at all is an empty form, and another type is a 415.
    pub async fn form_data(&mut self) -> Result<Form> {
        if let Some(form) = self.extension::<Form>() {
            return Ok(form.clone());
        }
        let limits = self.state::<FormLimits>().unwrap_or_default();
        let content = match self.format() {
            Format::UrlEncoded => self.read_urlencoded(&limits).await?,
            Format::Multipart => {
                let mut body = self.take_body();
                self.set_body(Body::failed(Error::internal("the body was read as a form")));
                let content = self.read_multipart(&mut body, &limits).await;
                content.inspect_err(|error| self.set_body(Body::failed(error.echo())))?
            }
            Format::Unstated if self.bytes().await?.is_empty() => Content::default(),
            _ => return Err(self.unsupported("a form")),
        };
        let form = Form(Rc::new(content));
        self.insert_extension(form.clone());
        Ok(form)
    }

    async fn read_urlencoded(&mut self, limits: &FormLimits) -> Result<Content> {
        let charset = self.charset()?;
        limits.check_total(self.0.body.length().unwrap_or(0))?;
        let bytes = self.bytes().await?;
        limits.check_total(bytes.len() as u64)?;
        // Encoders escape every `%`, so a bare one shows a value that was pasted in as it was.
        let is_escape = |at: usize| {
            bytes
                .get(at + 1..at + 3)
                .is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
        };
        if let Some(at) = memchr::memchr_iter(b'%', &bytes).find(|&at| !is_escape(at)) {
            let message = format!("the form has a % that begins no escape at byte {at}");
            return Err(Error::bad_request(message));
        }
        let mut content = Content::default();
        for pair in fields::urlencoded(&bytes, charset, "form") {
            let (name, value) = pair?;
            limits.check_fields(content.fields.len() + 1)?;
            limits.check_field_size(&name, name.len().max(value.len()))?;
            content.charge.add(name.len() + value.len())?;
            content.fields.push(name, value);
        }
        Ok(content)
    }

    async fn read_multipart(&self, body: &mut Body, limits: &FormLimits) -> Result<Content> {
        self.charset()?;
        let content_type = self.header("content-type").unwrap_or_default();
        let boundary = grammar::parameter(content_type, "boundary").unwrap_or_default();
        let mut parser = Parser::new(&boundary, limits)?;
        let mut collector = Collector {
            limits,
            content: Content::default(),
            spool: Spool::new(limits),
            files: Vec::new(),
            file_parts: 0,
            current: None,
            value: Vec::new(),
        };
        limits.check_total(body.length().unwrap_or(0))?;
        let mut total = 0;
        while let Some(chunk) = body.chunk().await? {
            total += chunk.len() as u64;
            limits.check_total(total)?;
            for piece in chunk.chunks(PIECE_SIZE) {
                parser.feed(piece);
                while let Some(event) = parser.next_event()? {
                    collector.handle(event)?;
                }
                collector.spool.flush_if_full().await?;
            }
        }
        parser.finish()?;
        collector.finish().await
    }
}

/// Puts fields in memory and files in the spool.
struct Collector<'a> {
    limits: &'a FormLimits,
    content: Content,
    spool: Spool,
    /// Each file, with its offset in the spool and its size.
    files: Vec<(Part, u64, u64)>,
    /// Includes file inputs that were left empty.
    file_parts: usize,
    /// The part being read, and where the spool stood when it began.
    current: Option<(Part, u64)>,
    value: Vec<u8>,
}

impl Collector<'_> {
    fn handle(&mut self, event: Event<'_>) -> Result<()> {
        let Self {
            limits,
            content,
            spool,
            ..
        } = self;
        match (event, &self.current) {
            (Event::Begin(part), _) => {
                self.file_parts += usize::from(part.file_name.is_some());
                limits.check_files(self.file_parts)?;
                limits
                    .check_fields(content.fields.len() + usize::from(part.file_name.is_none()))?;
                content.charge.add(part.size())?;
                self.current = Some((part, spool.len()));
            }
            (Event::Data(data), Some((part, start))) if part.file_name.is_some() => {
                limits.check_file_size(&part.name, spool.len() - start + data.len() as u64)?;
                spool.append(data);
            }
            (Event::Data(data), Some((part, _))) => {
                limits.check_field_size(&part.name, self.value.len() + data.len())?;
                content.charge.add(data.len())?;
                self.value.extend_from_slice(data);
            }
            (Event::Data(_), None) => {}
            (Event::End, _) => self.end_part()?,
        }
        Ok(())
    }

    fn end_part(&mut self) -> Result<()> {
        let Some((part, start)) = self.current.take() else {
            return Ok(());
        };
        let size = self.spool.len() - start;
        match &part.file_name {
            Some(name) if name.is_empty() && size == 0 => {}
            Some(_) => self.files.push((part, start, size)),
            None => {
                let bytes = std::mem::take(&mut self.value);
                let value = part.charset()?.decode(&bytes).map_err(|_| {
                    let name = excerpt(&part.name);
                    Error::bad_request(format!("the form field {name:?} is not UTF-8"))
                })?;
                self.content.fields.push(part.name, value.into_owned());
            }
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Content> {
        let stored = self.spool.finish().await?;
        let upload = |(part, offset, size)| Upload::new(part, stored.clone(), offset, size);
        self.content
            .files
            .extend(self.files.into_iter().map(upload));
        Ok(self.content)
    }
}
