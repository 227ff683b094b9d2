//! Lists, sets and maps, and text and JSON as such.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::{Debug, Display};

use serde::Serialize;
use serde_json::Value;

use super::{Expect, show};

/// What [`Expect::to_have_count`] counts in: characters, items or members.
pub trait Count {
    /// Their number. None if this value is not of a kind that has any.
    fn count(&self) -> Option<usize>;
}

/// What [`Expect::to_contain`] looks in.
pub trait Contains<Part> {
    /// Whether `part` is in it. None if this value is not of a kind that could have it.
    fn has(&self, part: &Part) -> Option<bool>;
}

/// What [`Expect::to_have_key`] looks in.
pub trait Keys<Key> {
    /// Whether `key` is among its keys. None if this value is not of a kind that has any.
    fn has_key(&self, key: &Key) -> Option<bool>;
}

impl<T: Debug> Expect<T> {
    /// Asserts the number of its items.
    pub fn to_have_count(self, count: usize) -> Self
    where
        T: Count,
    {
        let detail = |it: &T, _| match it.count() {
            Some(count) => format!(
                "{}\n{}",
                show::labelled("count", &count.to_string()),
                show::actual(it)
            ),
            None => show::actual(it),
        };
        let fails = self.frame.is_negated;
        self.assert(
            format_args!("have a count of {count}"),
            |it| it.count().map_or(fails, |it| it == count),
            detail,
        )
    }

    /// Asserts that it has no items.
    pub fn to_be_empty(self) -> Self
    where
        T: Count,
    {
        self.assert_answer("be empty", |it| Some(it.count()? == 0))
    }

    /// Asserts that it has this item, or this text in it.
    pub fn to_contain<Part: Debug>(self, part: Part) -> Self
    where
        T: Contains<Part>,
    {
        self.assert_answer(format_args!("contain {part:?}"), |it| it.has(&part))
    }

    /// Asserts that it has this key.
    pub fn to_have_key<Key: Debug>(self, key: Key) -> Self
    where
        T: Keys<Key>,
    {
        self.assert_answer(format_args!("have the key {key:?}"), |it| it.has_key(&key))
    }

    /// A question that makes no sense for the value fails, with or without negation.
    fn assert_answer(self, claim: impl Display, ask: impl FnOnce(&T) -> Option<bool>) -> Self {
        let answer = self.actual.as_ref().and_then(ask);
        let holds = answer.unwrap_or(self.frame.is_negated);
        let note = if answer.is_none() {
            "\n  a value of this kind has no such parts"
        } else {
            ""
        };
        self.assert(claim, |_| holds, |it, _| show::actual(it) + note)
    }

    /// Asserts that no item is above the next.
    pub fn to_be_sorted<Item: PartialOrd>(self) -> Self
    where
        T: AsRef<[Item]>,
    {
        self.to_satisfy("be sorted", |it| it.as_ref().is_sorted())
    }
}

impl<T: Count + ?Sized> Count for &T {
    fn count(&self) -> Option<usize> {
        T::count(self)
    }
}

impl<P, T: Contains<P> + ?Sized> Contains<P> for &T {
    fn has(&self, part: &P) -> Option<bool> {
        T::has(self, part)
    }
}

impl<K, T: Keys<K> + ?Sized> Keys<K> for &T {
    fn has_key(&self, key: &K) -> Option<bool> {
        T::has_key(self, key)
    }
}

macro_rules! texts {
    ($($kind:ty),*) => {$(
        impl Count for $kind {
            fn count(&self) -> Option<usize> {
                Some(self.chars().count())
            }
        }

        impl<P: AsRef<str>> Contains<P> for $kind {
            fn has(&self, part: &P) -> Option<bool> {
                Some(self.contains(part.as_ref()))
            }
        }
    )*};
}

texts!(str, String, std::borrow::Cow<'_, str>);

macro_rules! collections {
    ($trait:ident::$method:ident by $items:ident: $([$($more:tt)*] $kind:ty),*) => {$(
        impl<T, $($more)*> Count for $kind {
            fn count(&self) -> Option<usize> {
                Some(self.len())
            }
        }

        impl<P, T: PartialEq<P>, $($more)*> $trait<P> for $kind {
            fn $method(&self, part: &P) -> Option<bool> {
                Some(self.$items().any(|it| it == part))
            }
        }
    )*};
}

collections! {
    Contains::has by iter:
    [] [T], [const N: usize] [T; N], [] Vec<T>, [] VecDeque<T>, [] BTreeSet<T>, [S] HashSet<T, S>
}
collections!(Keys::has_key by keys: [V] BTreeMap<T, V>, [V, S] HashMap<T, V, S>);

impl Count for Value {
    fn count(&self) -> Option<usize> {
        match self {
            Self::String(text) => Count::count(text),
            Self::Array(items) => Some(items.len()),
            Self::Object(members) => Some(members.len()),
            _ => None,
        }
    }
}

impl<P: Serialize> Contains<P> for Value {
    fn has(&self, part: &P) -> Option<bool> {
        match (self, serde_json::to_value(part)) {
            (Self::String(text), Ok(Self::String(part))) => Some(text.contains(&part)),
            (Self::Array(items), Ok(part)) => Some(items.contains(&part)),
            _ => None,
        }
    }
}

impl<K: AsRef<str>> Keys<K> for Value {
    fn has_key(&self, key: &K) -> Option<bool> {
        Some(self.as_object()?.contains_key(key.as_ref()))
    }
}
