//! The syntax of route patterns.

use percent_encoding::percent_decode_str;

/// Matching recurses once for each segment of a pattern.
const MAX_SEGMENTS: usize = 128;

#[derive(Debug, PartialEq)]
pub(super) enum Segment<'a> {
    /// Percent-decoded.
    Literal(Vec<u8>),
    /// With the source of its constraint, if it has one.
    Param(Option<&'a str>),
    CatchAll,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Pattern<'a> {
    pub(super) segments: Vec<Segment<'a>>,
    /// The names of the parameters and the catch-all, in order.
    pub(super) names: Vec<Box<str>>,
}

impl<'a> Pattern<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, String> {
        let mut pattern = Self::default();
        let mut rest = text;
        loop {
            let segment = rest.strip_prefix('/').ok_or(match pattern.segments.len() {
                0 => "a pattern must begin with \"/\"",
                _ => "a parameter must take up its whole segment",
            })?;
            rest = pattern.push(segment)?;
            if pattern.segments.len() > MAX_SEGMENTS {
                return Err(format!("a pattern may have {MAX_SEGMENTS} segments"));
            }
            if rest.is_empty() {
                return Ok(pattern);
            }
            if pattern.segments.last() == Some(&Segment::CatchAll) {
                return Err("a catch-all must end the pattern".into());
            }
        }
    }

    /// Adds the segment at the start of `text`, and returns what follows it.
    fn push(&mut self, text: &'a str) -> Result<&'a str, String> {
        let Some(named) = text.strip_prefix([':', '*']) else {
            let (literal, rest) = text.split_at(text.find('/').unwrap_or(text.len()));
            if literal.contains(['?', '#']) {
                return Err("a pattern matches the path alone, without \"?\" or \"#\"".into());
            }
            let decoded = percent_decode_str(literal).collect();
            self.segments.push(Segment::Literal(decoded));
            return Ok(rest);
        };
        let (name, mut rest) = named.split_at(leading_name(named).len());
        if !name.is_empty() && self.names.iter().any(|known| **known == *name) {
            return Err(format!("the name {name} is used twice"));
        }
        self.names.push(name.into());
        self.segments.push(if text.starts_with('*') {
            Segment::CatchAll
        } else if name.is_empty() {
            return Err("a parameter needs a name".into());
        } else if rest.starts_with('(') {
            let close = closing_parenthesis(rest).ok_or("a constraint lacks its \")\"")?;
            let constraint = &rest[1..close];
            rest = &rest[close + 1..];
            Segment::Param(Some(constraint))
        } else {
            Segment::Param(None)
        });
        Ok(rest)
    }
}

/// The names of a pattern's parameters and its catch-all, in order. An invalid one has none.
pub(crate) fn parameter_names(pattern: &str) -> Vec<Box<str>> {
    Pattern::parse(pattern).unwrap_or_default().names
}

/// Our spelling of a pattern that has other frameworks' parameters: `{id}`, `{*rest}`, `<int:id>`.
pub(super) fn respelt(pattern: &str) -> Option<String> {
    let respell = |segment: &str| {
        let inside = |open, close| segment.strip_prefix(open)?.strip_suffix(close);
        let (name, is_rest) = match (inside('{', '}'), inside('<', '>')) {
            (Some(inside), _) => {
                let is_rest =
                    inside.contains("..") || inside.ends_with('*') || inside.ends_with(":path");
                (
                    inside.trim_start_matches('*'),
                    is_rest || inside.starts_with('*'),
                )
            }
            (_, Some(inside)) => {
                let is_rest = inside.starts_with("path:") || inside.ends_with("..");
                (inside.rsplit(':').next()?, is_rest)
            }
            _ => return None,
        };
        let name = Some(leading_name(name)).filter(|name| !name.is_empty())?;
        Some(format!("{}{name}", if is_rest { '*' } else { ':' }))
    };
    let segments = pattern
        .split('/')
        .map(|it| respell(it).unwrap_or_else(|| it.into()));
    Some(segments.collect::<Vec<_>>().join("/")).filter(|ours| ours != pattern)
}

/// As much of the start of `text` as can be a parameter's name.
pub(crate) fn leading_name(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_');
    &text[..end.unwrap_or(text.len())]
}

/// Finds the partner of the parenthesis that a regular expression begins with.
fn closing_parenthesis(text: &str) -> Option<usize> {
    let (mut depth, mut classes) = (0usize, 0usize);
    let mut bytes = text.bytes().enumerate();
    while let Some((index, byte)) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'[' => classes += 1,
            b']' => classes = classes.saturating_sub(1),
            _ if classes > 0 => {}
            b'(' => depth += 1,
            b')' if depth == 1 => return Some(index),
            b')' => depth -= 1,
            _ => {}
        }
    }
    None
}
