//! The Range header (RFC 9110 §14).

use std::ops::Range;

use crate::syntax;

/// A header that lists more ranges is ignored. Each costs a part header and a seek, and a PDF
/// viewer, the heaviest honest user, asks for a few dozen.
pub const MAX_RANGES: usize = 256;

/// What a Range header selects of a representation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    /// The header is invalid, has another unit or asks too much, so it is ignored (§14.2).
    Whole,
    /// No range lies within the representation: a 416.
    Unsatisfiable,
    /// One range or more. None is empty and no two touch, so together they are never longer than
    /// the representation. They are in the client's order, unless some had to be joined.
    Parts(Vec<Range<u64>>),
}

/// Applies the value of a Range header to a representation of `len` bytes.
pub fn select(value: &[u8], len: u64) -> Selection {
    let set = match value.split_at_checked(6) {
        // No Content-Range can describe a part of nothing.
        Some((unit, set)) if unit.eq_ignore_ascii_case(b"bytes=") && len > 0 => set,
        _ => return Selection::Whole,
    };
    let (mut parts, mut count) = (Vec::new(), 0);
    for spec in syntax::list(set) {
        count += 1;
        match resolve(spec, len).filter(|_| count <= MAX_RANGES) {
            Some(range) if range.is_empty() => {}
            Some(range) => parts.push(range),
            None => return Selection::Whole,
        }
    }
    match parts.len() {
        0 if count == 0 => Selection::Whole,
        0 => Selection::Unsatisfiable,
        1 => Selection::Parts(parts),
        _ => Selection::Parts(coalesce(parts)),
    }
}

/// One `range-spec` (§14.1.2). It is empty if it cannot be satisfied, and `None` if it is invalid.
fn resolve(spec: &[u8], len: u64) -> Option<Range<u64>> {
    let dash = memchr::memchr(b'-', spec)?;
    match (&spec[..dash], &spec[dash + 1..]) {
        ([], suffix) => Some(len.saturating_sub(position(suffix)?)..len),
        (first, []) => Some(position(first)?..len),
        (first, last) => {
            let (first, last) = (position(first)?, position(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(len))
        }
    }
}

/// A number too large to hold still means "beyond the end" (§14.1.2).
fn position(digits: &[u8]) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| syntax::decimal(digits).unwrap_or(u64::MAX))
}

/// Joins ranges that overlap or touch, so that no byte is sent twice (§15.3.7.2).
fn coalesce(asked: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut joined = asked.clone();
    joined.sort_unstable_by_key(|range| range.start);
    joined.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    match joined.len() == asked.len() {
        true => asked,
        false => joined,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(value: &str, len: u64) -> String {
        match select(value.as_bytes(), len) {
            Selection::Parts(parts) => format!("{parts:?}"),
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn examples() {
        for (value, expected) in [
            ("bytes=0-0", "[0..1]"),
            ("Bytes=90-", "[90..100]"),
            ("bytes=-10", "[90..100]"),
            ("bytes=-200", "[0..100]"),
            ("bytes=5-99999999999999999999999", "[5..100]"),
            ("bytes=50-59, ,0-9,200-", "[50..60, 0..10]"),
            ("bytes=50-59,0-9,10-19,5-6", "[0..20, 50..60]"),
            ("bytes=100-", "Unsatisfiable"),
            ("bytes=-0", "Unsatisfiable"),
            ("bytes=99999999999999999999999-", "Unsatisfiable"),
            ("bytes=", "Whole"),
            ("bytes=-", "Whole"),
            ("bytes=9-5", "Whole"),
            ("bytes=0-1,x", "Whole"),
            ("bytes=+1-2", "Whole"),
            ("bytes=1--2", "Whole"),
            ("lines=1-2", "Whole"),
        ] {
            assert_eq!(shown(value, 100), expected, "{value}");
        }
        assert_eq!(shown("bytes=0-", 0), "Whole");
    }

    #[test]
    fn too_many_ranges_are_ignored() {
        let header = |count| format!("bytes={}", "0-,".repeat(count));
        assert_eq!(shown(&header(MAX_RANGES), 9), "[0..9]");
        assert_eq!(shown(&header(MAX_RANGES + 1), 9), "Whole");
    }

    #[test]
    fn each_byte_asked_for_is_selected_once() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..2000 {
            let (mut header, mut asked, mut sent) = ("bytes=".to_owned(), [0; 64], [0; 64]);
            for _ in 0..rng.usize(1..8) {
                let first = rng.usize(..80);
                let last = first + rng.usize(..12);
                header += &format!("{first}-{last},");
                asked[first.min(64)..(last + 1).min(64)].fill(1);
            }
            if let Selection::Parts(parts) = select(header.as_bytes(), 64) {
                for position in parts.into_iter().flatten() {
                    sent[position as usize] += 1;
                }
            }
            assert_eq!(sent, asked, "{header}");
        }
    }
}
