//! A tree of path segments, and the search through it.

use std::borrow::Cow;

use reactor_protocol::http1::Span;
use regex::bytes::Regex;

use super::pattern::Segment;

/// Holds a `Vec<T>` for each distinct shape of pattern.
pub(super) struct Node<T> {
    /// Sorted by [`order`].
    literals: Vec<(Box<[u8]>, Node<T>)>,
    /// In the order that they were added.
    constrained: Vec<(Regex, Node<T>)>,
    param: Option<Box<Node<T>>>,
    catch_all: Vec<T>,
    here: Vec<T>,
}

impl<T> Default for Node<T> {
    fn default() -> Self {
        Self {
            literals: Vec::new(),
            constrained: Vec::new(),
            param: None,
            catch_all: Vec::new(),
            here: Vec::new(),
        }
    }
}

/// Lengths mostly differ, and are quicker to compare than bytes.
#[inline]
fn order(text: &[u8]) -> (usize, &[u8]) {
    (text.len(), text)
}

impl<T> Node<T> {
    /// The list for patterns of this shape.
    pub(super) fn entry(&mut self, segments: &[Segment<'_>]) -> Result<&mut Vec<T>, String> {
        let mut node = self;
        for segment in segments {
            node = match segment {
                Segment::Literal(text) => {
                    let index = node.find_literal(text).unwrap_or_else(|index| {
                        let child = (text.as_slice().into(), Self::default());
                        node.literals.insert(index, child);
                        index
                    });
                    &mut node.literals[index].1
                }
                Segment::Param(Some(constraint)) => node.constrained_child(constraint)?,
                Segment::Param(None) => node.param.get_or_insert_default(),
                Segment::CatchAll => return Ok(&mut node.catch_all),
            };
        }
        Ok(&mut node.here)
    }

    fn constrained_child(&mut self, constraint: &str) -> Result<&mut Self, String> {
        let source = format!("^(?:{constraint})$");
        let known = self.constrained.iter().position(|c| c.0.as_str() == source);
        let index = known.unwrap_or(self.constrained.len());
        if known.is_none() {
            let regex = Regex::new(&source).map_err(|error| {
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default();
                let cause = cause.trim_start_matches("error: ");
                format!("the constraint is not a regular expression: {cause}")
            })?;
            self.constrained.push((regex, Self::default()));
        }
        Ok(&mut self.constrained[index].1)
    }

    #[inline]
    fn find_literal(&self, text: &[u8]) -> Result<usize, usize> {
        self.literals
            .binary_search_by(|(literal, _)| order(literal).cmp(&order(text)))
    }

    /// Offers `choose` each list whose pattern matches `path[at..]`, best first, until it takes one.
    /// `params` then has the positions of the parameters. No node is visited twice.
    pub(super) fn search<'t, R>(
        &'t self,
        path: &[u8],
        at: usize,
        params: &mut Vec<Span>,
        choose: &mut impl FnMut(&'t [T]) -> Option<R>,
    ) -> Option<R> {
        let start = path.len().min(at + 1);
        let found = match at < path.len() {
            true => self.search_children(path, start, params, choose),
            false => choose(&self.here),
        };
        found.or_else(|| {
            let found = choose(&self.catch_all)?;
            params.push(Span::new(start, path.len()));
            Some(found)
        })
    }

    #[inline]
    fn search_children<'t, R>(
        &'t self,
        path: &[u8],
        start: usize,
        params: &mut Vec<Span>,
        choose: &mut impl FnMut(&'t [T]) -> Option<R>,
    ) -> Option<R> {
        let is_compared = || !self.literals.is_empty() || !self.constrained.is_empty();
        let (len, segment) = first_segment(&path[start..], is_compared);
        let end = start + len;
        if let Ok(index) = self.find_literal(&segment)
            && let Some(found) = self.literals[index].1.search(path, end, params, choose)
        {
            return Some(found);
        }
        if len == 0 {
            return None;
        }
        params.push(Span::new(start, end));
        let constrained = self.constrained.iter().filter(|c| c.0.is_match(&segment));
        let mut children = constrained.map(|c| &c.1).chain(self.param.as_deref());
        let found = children.find_map(|child| child.search(path, end, params, choose));
        if found.is_none() {
            params.pop();
        }
        found
    }
}

/// The length of `path` up to its first slash, and those bytes, percent-decoded if anything
/// `is_compared` with them. An encoded slash does not end a segment, and a stray `%` stands for
/// itself.
#[inline]
fn first_segment(path: &[u8], is_compared: impl FnOnce() -> bool) -> (usize, Cow<'_, [u8]>) {
    let plain = path.iter().position(|&byte| byte == b'/' || byte == b'%');
    match plain.unwrap_or(path.len()) {
        len if path.get(len) != Some(&b'%') => (len, Cow::Borrowed(&path[..len])),
        _ => {
            let len = memchr::memchr(b'/', path).unwrap_or(path.len());
            match is_compared() {
                true => (len, percent_encoding::percent_decode(&path[..len]).into()),
                false => (len, Cow::Borrowed(&path[..len])),
            }
        }
    }
}
