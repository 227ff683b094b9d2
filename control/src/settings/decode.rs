//! Turns a file's bytes into text, however an editor saved it.

use std::path::PathBuf;

use crate::failure::{Result, fail};

/// A file's text with `\n` line ends.
#[derive(Debug, Default)]
pub(super) struct Text {
    pub(super) path: PathBuf,
    pub(super) content: String,
}

impl Text {
    /// Reads UTF-8, UTF-16 or UTF-32. A legacy code page is refused: nothing says which one it is.
    pub(super) fn decode(path: PathBuf, bytes: &[u8]) -> Result<Self> {
        // JSON begins with an ASCII character, so where there is no byte-order mark the zeros
        // give the encoding away (RFC 4627 section 3).
        let (encoding, (content, complete)) = match bytes {
            [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => {
                ("UTF-32", utf32(bytes, u32::from_le_bytes))
            }
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => {
                ("UTF-32", utf32(bytes, u32::from_be_bytes))
            }
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => ("UTF-16", utf16(bytes, u16::from_le_bytes)),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => ("UTF-16", utf16(bytes, u16::from_be_bytes)),
            _ => ("UTF-8", utf8(bytes)),
        };
        // DOS editors end a file with Ctrl-Z.
        let content = content
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}');
        let text = Self {
            path,
            content: content.replace("\r\n", "\n").replace('\r', "\n"),
        };
        if !complete {
            let place = text.place(text.content.len());
            fail!("{place}: the text here is not valid {encoding}; save the file as UTF-8");
        }
        Ok(text)
    }

    /// "file:line:column" for a byte offset, with columns counted in characters.
    pub(super) fn place(&self, offset: usize) -> String {
        let before = &self.content[..self.content.floor_char_boundary(offset)];
        let column = before
            .chars()
            .rev()
            .take_while(|&character| character != '\n')
            .count()
            + 1;
        format!("{}:{}:{column}", self.path.display(), self.line(offset))
    }

    pub(super) fn line(&self, offset: usize) -> usize {
        self.content
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1
    }
}

/// The text up to the first fault, and whether that is all of it.
type Decoded = (String, bool);

fn utf8(bytes: &[u8]) -> Decoded {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    (valid.to_owned(), valid.len() == bytes.len())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Decoded {
    let characters = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
    let text: String = characters.map_while(|character| character.ok()).collect();
    let complete = text.encode_utf16().count() * 2 == bytes.len();
    (text, complete)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Decoded {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = units.map_while(char::from_u32).collect();
    let complete = text.chars().count() * 4 == bytes.len();
    (text, complete)
}
