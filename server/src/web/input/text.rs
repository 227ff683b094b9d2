//! Turning a client's bytes into text, and showing its text safely.

use std::borrow::Cow;

use http::StatusCode;

use crate::http::{Error, Result};
use crate::web::header::grammar;

/// How much of a client's text an error message repeats, in bytes.
const MAX_EXCERPT: usize = 256;

/// Bytes 0x80 to 0x9F of windows-1252. The others are their own code points.
const WINDOWS_1252: [char; 32] = [
    '€', '\u{81}', '‚', 'ƒ', '„', '…', '†', '‡', 'ˆ', '‰', 'Š', '‹', 'Œ', '\u{8d}', 'Ž', '\u{8f}',
    '\u{90}', '‘', '’', '“', '”', '•', '–', '—', '˜', '™', 'š', '›', 'œ', '\u{9d}', 'ž', 'Ÿ',
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Charset {
    Utf8,
    /// What browsers mean by ISO-8859-1.
    Windows1252,
}

impl Charset {
    /// The charset that a Content-Type names, which is UTF-8 if it names none.
    pub(crate) fn of(content_type: &str) -> Result<Self> {
        let label = grammar::parameter(content_type, "charset").unwrap_or_default();
        match &*label.to_ascii_lowercase() {
            "" | "utf-8" | "utf8" | "us-ascii" | "ascii" => Ok(Self::Utf8),
            "iso-8859-1" | "iso8859-1" | "iso_8859-1" | "latin1" | "windows-1252" | "cp1252" => {
                Ok(Self::Windows1252)
            }
            _ => Err(Error::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                format!(
                    "the charset {:?} is not supported; use UTF-8",
                    excerpt(&label)
                ),
            )),
        }
    }

    /// The error is the position of the first bad byte.
    pub(crate) fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>, usize> {
        let character = |&byte: &u8| match byte {
            0x80..0xa0 => WINDOWS_1252[usize::from(byte - 0x80)],
            _ => char::from(byte),
        };
        match self {
            Self::Utf8 => str::from_utf8(bytes)
                .map(Cow::from)
                .map_err(|e| e.valid_up_to()),
            Self::Windows1252 => Ok(bytes.iter().map(character).collect()),
        }
    }
}

/// `text`, without its middle if it is long. The end of a parser's message has the position.
pub(crate) fn excerpt(text: &str) -> Cow<'_, str> {
    if text.len() <= MAX_EXCERPT {
        return text.into();
    }
    let head = &text[..text.floor_char_boundary(MAX_EXCERPT / 2)];
    let tail = &text[text.ceil_char_boundary(text.len() - MAX_EXCERPT / 2)..];
    format!("{head}…{tail}").into()
}

/// The last component of `name`, fit to be shown or to name a file: no separator, no control or
/// direction-changing character, no leading dot, and no more than a file system's 255 bytes.
pub(crate) fn file_name(name: &str) -> String {
    let is_hidden =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let last = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let visible = last.replace(is_hidden, "");
    // The end is what is kept, since it has the extension.
    let short = &visible[visible.ceil_char_boundary(visible.len().saturating_sub(255))..];
    match short
        .trim_start_matches(|c: char| c == '.' || c.is_whitespace())
        .trim_end()
    {
        "" => "file".into(),
        name => name.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_name_is_never_a_path() {
        for (sent, kept) in [
            ("../../etc/passwd", "passwd"),
            (r"C:\Users\me\résumé.pdf", "résumé.pdf"),
            ("..", "file"),
            ("a/", "file"),
            (". .\0.profile", "profile"),
            ("a\r\n\u{202e}gpj.exe", "agpj.exe"),
        ] {
            assert_eq!(file_name(sent), kept);
        }
        let long = file_name(&format!("{}.png", "é".repeat(500)));
        assert!(long.len() <= 255 && long.ends_with("é.png"));
    }
}
