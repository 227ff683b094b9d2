//! A form gives the same parts however it is cut, none holds a delimiter, and no name is a path.
#![no_main]
// The included modules have more in them than the parser uses.
#![allow(dead_code)]

#[path = "../../server/src/web/header/grammar.rs"]
mod grammar;
#[path = "../../server/src/io/buffer.rs"]
mod io;
#[path = "../../server/src/web/input/form/multipart.rs"]
mod multipart;
#[path = "../../server/src/web/input/form/part.rs"]
mod part;
#[path = "../../server/src/web/input/text.rs"]
mod text;

use crate::http::{Error, Result};
use crate::multipart::{Event, Parser};
use crate::part::Part;

// The first byte is the size of the pieces. The rest follows the start of a part, or nothing.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&size, rest)) = data.split_first() else {
        return;
    };
    let start: &[u8] = match size % 2 {
        0 => b"--b\r\nContent-Disposition: form-data; name=",
        _ => b"",
    };
    let body = [start, rest].concat();
    let whole = parse(&body, usize::MAX);
    assert_eq!(whole, parse(&body, usize::from(size / 2) + 1));
    for (_, content) in whole.unwrap_or_default() {
        assert!(!content.starts_with(b"--b"));
        assert!(memchr::memmem::find(&content, b"\r\n--b").is_none());
    }
});

fn parse(body: &[u8], piece_size: usize) -> Result<Vec<(String, Vec<u8>)>> {
    let mut parser = Parser::new("b", &FormLimits)?;
    let mut parts = Vec::new();
    for piece in body.chunks(piece_size) {
        parser.feed(piece);
        while let Some(event) = parser.next_event()? {
            match event {
                Event::Begin(part) => {
                    let name = text::file_name(part.file_name.as_deref().unwrap_or_default());
                    assert!((1..=255).contains(&name.len()));
                    assert!(!name.starts_with('.') && !name.contains(['/', '\\', '\0']));
                    parts.push((format!("{part:?} {:?}", part.charset()), Vec::new()));
                }
                Event::Data(data) => parts.last_mut().unwrap().1.extend(data),
                Event::End => {}
            }
        }
    }
    parser.finish()?;
    Ok(parts)
}

// What follows stands in for the rest of the server.

struct FormLimits;

impl FormLimits {
    fn check_part_header_size(&self, size: usize) -> Result<()> {
        match size {
            ..=512 => Ok(()),
            _ => Err(Error::bad_request("the headers are too long".into())),
        }
    }
}

mod http {
    pub type Result<T, E = Error> = std::result::Result<T, E>;

    #[derive(Debug, PartialEq)]
    pub struct Error(http::StatusCode, String);

    impl Error {
        pub fn new(status: http::StatusCode, message: String) -> Self {
            Self(status, message)
        }

        pub fn bad_request(message: String) -> Self {
            Self(http::StatusCode::BAD_REQUEST, message)
        }
    }
}

mod web {
    pub mod header {
        pub(crate) use crate::grammar;
    }

    pub mod input {
        pub(crate) use crate::text;
    }
}
