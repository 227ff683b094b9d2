//! Header values with parameters and quoted strings (RFC 9110 §5.6).

use std::borrow::Cow;

/// The trimmed, non-empty pieces of `text` between each `separator` that is not inside quotes.
pub(crate) fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> + Clone {
    let mut rest = Some(text);
    let pieces = std::iter::from_fn(move || {
        let text = rest?;
        let (mut quoted, mut escaped) = (false, false);
        let end = text.bytes().position(|byte| {
            let was_escaped = std::mem::take(&mut escaped);
            match byte {
                _ if was_escaped => {}
                b'\\' => escaped = quoted,
                b'"' => quoted = !quoted,
                _ => return byte == separator && !quoted,
            }
            false
        });
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim_ascii())
    });
    pieces.filter(|piece| !piece.is_empty())
}

/// What stands before the parameters: `text/html` in `text/html; charset=utf-8`.
pub(crate) fn essence(value: &str) -> &str {
    let (essence, _) = value.split_once(';').unwrap_or((value, ""));
    essence.trim_ascii()
}

/// The name and the unquoted value of each parameter (§5.6.6).
pub(crate) fn parameters(value: &str) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
    let (_, parameters) = value.split_once(';').unwrap_or_default();
    let pairs = split(parameters, b';').filter_map(|parameter| parameter.split_once('='));
    pairs.map(|(name, value)| (name.trim_ascii(), unquote(value.trim_ascii())))
}

/// The first parameter called `name`, in any case.
pub(crate) fn parameter<'a>(value: &'a str, name: &str) -> Option<Cow<'a, str>> {
    let found = parameters(value).find(|(other, _)| other.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value)
}

/// Whether `media_type` is in `range`, which may be `*/*` or `type/*`. Parameters do not count.
pub(crate) fn is_in_range(media_type: &str, range: &str) -> bool {
    let (media_type, range) = (essence(media_type), essence(range));
    match (range.strip_suffix("/*"), media_type.split_once('/')) {
        (Some("*"), _) => true,
        (Some(wanted), Some((kind, _))) => kind.eq_ignore_ascii_case(wanted),
        _ => media_type.eq_ignore_ascii_case(range),
    }
}

fn unquote(value: &str) -> Cow<'_, str> {
    let Some(inner) = value.strip_prefix('"').and_then(|v| v.strip_suffix('"')) else {
        return value.into();
    };
    if !inner.contains('\\') {
        return inner.into();
    }
    let mut characters = inner.chars();
    let unescaped = std::iter::from_fn(|| match characters.next()? {
        '\\' => characters.next(),
        plain => Some(plain),
    });
    unescaped.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_hide_separators() {
        let pieces: Vec<_> = split(r#"a;x="1,\",2" ,, b"#, b',').collect();
        assert_eq!(pieces, [r#"a;x="1,\",2""#, "b"]);
        let value = r#"a/b; X="1;\"é" ; y=2"#;
        assert_eq!(parameter(value, "x").as_deref(), Some("1;\"é"));
        assert_eq!(parameter(value, "Y").as_deref(), Some("2"));
        assert_eq!(parameter(value, "z"), None);
    }
}
