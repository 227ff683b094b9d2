//! Finds the parts of a multipart body as it arrives (RFC 2046 §5.1.1).
//!
//! Between pieces it keeps only what may begin a delimiter, or one part's headers.

use memchr::memmem::{self, Finder};

use super::{FormLimits, Part};
use crate::http::{Error, Result};
use crate::io::Buffer;

/// The RFC allows 70 bytes, and some clients use a few more.
const MAX_BOUNDARY: usize = 256;
const LINE_BREAK: &[u8] = b"\r\n";
const BLANK_LINE: &[u8] = b"\r\n\r\n";

pub(super) enum Event<'a> {
    Begin(Part),
    Data(&'a [u8]),
    End,
}

pub(super) struct Parser<'a> {
    limits: &'a FormLimits,
    delimiter: Finder<'static>,
    input: Buffer,
    /// The bytes at the front of `input` that the last event covered.
    used: usize,
    state: State,
    parts: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Preamble,
    /// After a delimiter. No blank line begins before `searched`.
    Headers {
        searched: usize,
    },
    /// At the blank line's own line break, which belongs to the delimiter if one comes next.
    BlankLine,
    Content,
    Epilogue,
}

impl<'a> Parser<'a> {
    pub(super) fn new(boundary: &str, limits: &'a FormLimits) -> Result<Self> {
        if !(1..=MAX_BOUNDARY).contains(&boundary.len()) {
            let message = format!("Content-Type needs a boundary of 1 to {MAX_BOUNDARY} bytes");
            return Err(Error::bad_request(message));
        }
        Ok(Self {
            limits,
            delimiter: Finder::new(&format!("\r\n--{boundary}")).into_owned(),
            // The first delimiter needs no line break before it.
            input: Buffer::copy_of(LINE_BREAK),
            used: 0,
            state: State::Preamble,
            parts: 0,
        })
    }

    pub(super) fn feed(&mut self, data: &[u8]) {
        self.input.extend(data);
    }

    /// `None` once more input is needed.
    pub(super) fn next_event(&mut self) -> Result<Option<Event<'_>>> {
        loop {
            self.input.consume(std::mem::take(&mut self.used));
            let was_in_part = match self.state {
                State::Preamble => false,
                State::Content => true,
                State::Headers { .. } if self.input.starts_with(b"--") => {
                    self.state = State::Epilogue;
                    continue;
                }
                State::Headers { searched } => {
                    return Ok(self.headers(searched)?.map(Event::Begin));
                }
                // A part may end with its headers. Missing that would make the next part its value.
                State::BlankLine => {
                    let delimiter = self.delimiter.needle();
                    if !self.input.starts_with(delimiter) {
                        if delimiter.starts_with(&self.input) {
                            return Ok(None);
                        }
                        self.used = LINE_BREAK.len();
                    }
                    self.state = State::Content;
                    continue;
                }
                State::Epilogue => {
                    self.input.release();
                    return Ok(None);
                }
            };
            let delimiter_len = self.delimiter.needle().len();
            let found = self.delimiter.find(&self.input);
            if found == Some(0) {
                (self.used, self.state) = (delimiter_len, State::Headers { searched: 0 });
                if was_in_part {
                    return Ok(Some(Event::End));
                }
                continue;
            }
            self.used = found.unwrap_or(self.input.len().saturating_sub(delimiter_len - 1));
            match self.used {
                0 => return Ok(None),
                len if was_in_part => return Ok(Some(Event::Data(&self.input[..len]))),
                _ => {}
            }
        }
    }

    /// Reads the rest of the delimiter's line, and the headers after it.
    fn headers(&mut self, searched: usize) -> Result<Option<Part>> {
        let Some(end) = memmem::find(&self.input[searched..], BLANK_LINE) else {
            let searched = self.input.len().saturating_sub(BLANK_LINE.len() - 1);
            self.limits.check_part_header_size(searched)?;
            self.state = State::Headers { searched };
            return Ok(None);
        };
        let end = searched + end;
        self.limits.check_part_header_size(end)?;
        (self.used, self.state) = (end + LINE_BREAK.len(), State::BlankLine);
        self.parts += 1;
        let part = Part::parse(&self.input[..end]).map_err(|cause| {
            Error::bad_request(format!("part {} of the form {cause}", self.parts))
        })?;
        Ok(Some(part))
    }

    /// Called at the end of the body.
    pub(super) fn finish(self) -> Result<()> {
        Err(Error::bad_request(match self.state {
            State::Epilogue => return Ok(()),
            State::Preamble => "the form lacks the boundary that Content-Type names".into(),
            _ => format!(
                "the form lacks its closing boundary after {} parts",
                self.parts
            ),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Parts = Vec<(String, Vec<u8>)>;

    fn parse(body: &[u8], mut piece: impl FnMut() -> usize) -> Result<Parts, String> {
        let limits = FormLimits::new().max_part_header_size(100);
        let (mut parser, mut rest) = (Parser::new("b", &limits).unwrap(), body);
        let mut parts = Parts::new();
        while !rest.is_empty() {
            parser.feed(rest.split_off(..piece().min(rest.len())).unwrap());
            while let Some(event) = parser.next_event().map_err(|e| e.to_string())? {
                match event {
                    Event::Begin(part) => parts.push((part.name, Vec::new())),
                    Event::Data(data) => parts.last_mut().unwrap().1.extend(data),
                    Event::End => {}
                }
            }
            assert!(parser.input.len() <= 104);
        }
        parser.finish().map_err(|e| e.to_string())?;
        Ok(parts)
    }

    #[test]
    fn a_part_may_end_with_its_headers() {
        let head = |name| format!("--b\r\ncontent-disposition: form-data; name={name}\r\n\r\n");
        let body = format!("{}{}--c\r\n{}--b--", head("x"), head("y"), head("z"));
        let parts = [("x", ""), ("y", "--c"), ("z", "")];
        let parts = parts.map(|(name, value)| (name.to_owned(), value.into()));
        for piece in [1, usize::MAX] {
            assert_eq!(parse(body.as_bytes(), || piece).unwrap(), parts);
        }
    }

    #[test]
    fn the_result_does_not_depend_on_how_the_body_is_cut() {
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..2000 {
            let (mut body, mut parts) = (
                rng.choice(["", "hi\r\n"]).unwrap().as_bytes().to_vec(),
                vec![],
            );
            for index in 0..rng.usize(..4) {
                let near_misses = ["\r\n", "\r\n--", "-", "\r", " --b", "\n--c", "é"];
                let pieces = (0..rng.usize(..30)).map(|_| rng.choice(near_misses).unwrap());
                let data = pieces.collect::<String>();
                let head = format!("--b \r\ncontent-disposition: form-data; name={index}\r\n\r\n");
                body.extend(format!("{head}{data}\r\n").bytes());
                parts.push((index.to_string(), data.into_bytes()));
            }
            body.extend(b"--b--");
            assert_eq!(parse(&body, || rng.usize(1..9)), Ok(parts));
            assert!(parse(&body[..rng.usize(..body.len())], || 7).is_err());

            let at = rng.usize(..body.len());
            body[at] = rng.choice(*b"\r\n-b\";=\xff").unwrap();
            assert_eq!(parse(&body, || 1), parse(&body, || usize::MAX));
        }
    }
}
