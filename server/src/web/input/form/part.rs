//! The headers of one part of a form (RFC 7578 §4).

use percent_encoding::percent_decode_str;

use crate::http::Result;
use crate::web::header::grammar;
use crate::web::input::text::Charset;

#[derive(Debug)]
pub(super) struct Part {
    pub(super) name: String,
    /// As it was sent. Having one is what makes a part a file.
    pub(super) file_name: Option<String>,
    pub(super) content_type: Option<String>,
}

impl Part {
    /// `block` begins with what is left of the delimiter's line. The error follows "part N".
    pub(super) fn parse(block: &[u8]) -> Result<Self, &'static str> {
        // Old clients send file names in their system's code page, and those are not worth a 400.
        let block = Charset::Utf8
            .decode(block)
            .or_else(|_| Charset::Windows1252.decode(block));
        let block = block.unwrap_or_default();
        let mut lines = block.split("\r\n");
        if !lines
            .next()
            .unwrap_or_default()
            .trim_matches([' ', '\t'])
            .is_empty()
        {
            return Err("has text after its boundary");
        }
        let (mut disposition, mut content_type) = (None, None);
        for line in lines {
            let (name, value) = line.split_once(':').ok_or("has a header with no colon")?;
            let slot = match &*name.to_ascii_lowercase() {
                "content-disposition" => &mut disposition,
                "content-type" => &mut content_type,
                // §4.7: taking encoded content for the file itself would corrupt it.
                "content-transfer-encoding" => match &*value.trim().to_ascii_lowercase() {
                    "binary" | "8bit" | "7bit" => continue,
                    _ => return Err("has a Content-Transfer-Encoding, which is not supported"),
                },
                _ => continue,
            };
            if slot.replace(value.trim()).is_some() {
                return Err("repeats a header");
            }
        }
        let disposition = disposition.ok_or("has no Content-Disposition")?;
        if !grammar::essence(disposition).eq_ignore_ascii_case("form-data") {
            return Err("has a Content-Disposition other than form-data");
        }
        let (mut name, mut file_name, mut extended) = (None, None, None);
        let (_, mut rest) = disposition.split_once(';').unwrap_or_default();
        while let Some((key, after)) = rest.split_once('=') {
            let value;
            (value, rest) = take_value(after.trim_start()).ok_or("has an unclosed quote")?;
            // Any parameters without a value stand before the key.
            let key = key.rsplit(';').next().unwrap_or_default();
            let slot = match &*key.trim_ascii().to_ascii_lowercase() {
                "name" => &mut name,
                "filename" => &mut file_name,
                "filename*" => &mut extended,
                _ => continue,
            };
            // RFC 6266 §4.1. A filter in front of us may have judged the other value.
            if slot.replace(value).is_some() {
                return Err("repeats a parameter of Content-Disposition");
            }
        }
        Ok(Self {
            name: unescape(&name.ok_or("has no name")?),
            file_name: (extended.as_deref().and_then(extended_value))
                .or(file_name.as_deref().map(unescape))
                // A name that cannot be read still marks a file.
                .or(extended.map(|_| String::new())),
            content_type: content_type.map(String::from),
        })
    }

    pub(super) fn charset(&self) -> Result<Charset> {
        Charset::of(self.content_type.as_deref().unwrap_or_default())
    }

    /// The bytes of memory that it holds.
    pub(super) fn size(&self) -> usize {
        let texts = self
            .file_name
            .iter()
            .chain(&self.content_type)
            .chain([&self.name]);
        size_of::<Self>() + texts.map(String::len).sum::<usize>()
    }
}

/// A parameter's value, and what follows it. Browsers send a backslash as it is, while other
/// clients escape with it, so it is an escape only where it cannot be anything else.
fn take_value(text: &str) -> Option<(String, &str)> {
    let Some(mut rest) = text.strip_prefix('"') else {
        let (value, rest) = text.split_once(';').unwrap_or((text, ""));
        return Some((value.trim_end().into(), rest));
    };
    let mut value = String::new();
    loop {
        let (plain, special) = rest.split_at(rest.find(['"', '\\'])?);
        value += plain;
        let (character, len) = match special.as_bytes() {
            [b'"', ..] => return Some((value, &special[1..])),
            [_, b'"'] | [_, b'"', b';', b' ', ..] => ('\\', 1),
            [_, escaped @ (b'"' | b'\\'), ..] => (char::from(*escaped), 2),
            _ => ('\\', 1),
        };
        value.push(character);
        rest = &special[len..];
    }
}

/// The only three escapes that the HTML standard has browsers make.
fn unescape(value: &str) -> String {
    value
        .replace("%22", "\"")
        .replace("%0D", "\r")
        .replace("%0A", "\n")
}

/// RFC 8187, which .NET uses for names that are not ASCII.
fn extended_value(value: &str) -> Option<String> {
    let (charset, rest) = value.split_once('\'')?;
    let (_language, encoded) = rest.split_once('\'')?;
    let text = percent_decode_str(encoded).decode_utf8().ok()?;
    charset.eq_ignore_ascii_case("utf-8").then(|| text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_parameters_do_not_turn_a_file_into_a_field() {
        let parse = |parameters: &str| {
            let block = format!("\r\nContent-Disposition: form-data; name=a; {parameters}");
            Part::parse(block.as_bytes()).map(|part| part.file_name)
        };
        assert_eq!(parse("flag; filename=b"), Ok(Some("b".into())));
        assert_eq!(parse("filename*=koi8-r''%C1"), Ok(Some(String::new())));
        for repeated in ["NAME=b", "filename=b.png; filename=b.php"] {
            assert!(parse(repeated).unwrap_err().contains("repeats"));
        }
    }

    #[test]
    fn file_names_as_clients_send_them() {
        for (parameter, expected) in [
            (&br#"filename="a; b=c.txt""#[..], "a; b=c.txt"),
            (br#"FileName = plain.txt ; size=1"#, "plain.txt"),
            (br#"filename="C:\dir\a.txt""#, r"C:\dir\a.txt"),
            (br#"filename="say \"hi\"""#, "say \"hi\""),
            (br#"filename="say %22hi%22 100%""#, "say \"hi\" 100%"),
            (br#"filename="odd\""#, r"odd\"),
            (
                b"filename*=utf-8''%E2%82%AC; filename=\"=?utf-8?B?4oKs?=\"",
                "€",
            ),
            (b"filename=\"caf\xe9\"", "café"),
        ] {
            let block = [
                b"\r\nContent-Disposition: form-data; name=\"f\"; ",
                parameter,
            ]
            .concat();
            let part = Part::parse(&block).unwrap();
            assert_eq!(
                (&*part.name, part.file_name.as_deref()),
                ("f", Some(expected))
            );
        }
    }
}
