//! Finds the values that a name stands for.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;

use serde_json::Value;

use crate::http::{Request, Result};
use crate::web::input::{Fields, Form, Found, Upload, is_named};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    Body,
    File,
    Query,
    Header,
    Cookie,
}

/// One value of a name.
pub(super) enum Item<'a> {
    Missing,
    /// JSON's numbers and booleans are here too, as a form would have them.
    Text(Cow<'a, str>),
    File(&'a Upload),
    /// A JSON object, or an array within an array.
    Structure,
    /// The JSON has something other than an object where the name would be. That fails every rule,
    /// because serde fills a struct from an array by position, and so past any rule on a name.
    Misplaced,
}

impl Item<'_> {
    pub(super) fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Input<'a> {
    pub(super) request: Option<&'a Request>,
    pub(super) json: Option<Value>,
    pub(super) form: Option<Form>,
    pub(super) query: Fields,
}

impl Input<'_> {
    /// Never empty: a name with no values has one that is missing.
    pub(super) fn items(&self, place: Place, name: &str) -> Result<Vec<Item<'_>>> {
        let mut items = Vec::new();
        match (place, &self.json, &self.form, self.request) {
            (Place::Body, Some(json), ..) => descend(json, Some(name), &mut items),
            (Place::Body, _, Some(form), _) => items.extend(found(form.fields(), name)),
            (Place::File, _, Some(form), _) => {
                let files = form
                    .files()
                    .iter()
                    .filter(|file| is_named(file.field(), name));
                items.extend(files.map(Item::File));
            }
            (Place::Query, ..) => items.extend(found(&self.query, name)),
            (Place::Header, .., Some(request)) => {
                let values = request.headers().values(name);
                items.extend(values.map(String::from_utf8_lossy).map(text));
            }
            (Place::Cookie, .., Some(request)) => items.extend(request.cookie(name)?.map(text)),
            _ => {}
        }
        if items.is_empty() {
            items.push(Item::Missing);
        }
        Ok(items)
    }
}

fn found<'a>(fields: &'a Fields, name: &str) -> impl Iterator<Item = Item<'a>> {
    fields.find(name).into_iter().map(|found| match found {
        Found::Nothing => Item::Missing,
        Found::Value(value) => text(value),
        Found::Structure => Item::Structure,
    })
}

/// Recurses no deeper than `path` has dots.
fn descend<'a>(value: &'a Value, path: Option<&str>, items: &mut Vec<Item<'a>>) {
    let members = match value {
        Value::Array(members) => &members[..],
        single => std::slice::from_ref(single),
    };
    for member in members {
        match (member, path) {
            (Value::Object(object), Some(path)) => {
                // A key with a dot in it must not hide the nested value of the same spelling.
                let nested = path.split_once('.');
                let nested = nested.and_then(|(key, rest)| Some((object.get(key)?, Some(rest))));
                let literal = object.get(path).map(|value| (value, None));
                if nested.is_none() && literal.is_none() {
                    items.push(Item::Missing);
                }
                for (value, rest) in literal.into_iter().chain(nested) {
                    descend(value, rest, items);
                }
            }
            (Value::Null, _) => items.push(Item::Missing),
            (_, Some(_)) => items.push(Item::Misplaced),
            (Value::Object(_) | Value::Array(_), None) => items.push(Item::Structure),
            (Value::String(string), None) => items.push(text(string)),
            (scalar, None) => items.push(text(scalar.to_string())),
        }
    }
}

fn text<'a>(text: impl Into<Cow<'a, str>>) -> Item<'a> {
    match text.into() {
        text if text.is_empty() => Item::Missing,
        text => Item::Text(text),
    }
}

/// One value, as a [custom rule](super::Rule::custom) sees it.
pub struct Field<'a> {
    pub(super) item: &'a Item<'a>,
    pub(super) others: &'a dyn Find,
}

/// Remembers look-ups, so that a rule which makes one for each of many values stays linear.
pub(super) struct Others<'a> {
    input: &'a Input<'a>,
    place: Place,
    first: OnceCell<Box<Lookup<'a>>>,
}

/// A list that only grows, so that what it holds can be borrowed meanwhile.
struct Lookup<'a> {
    name: String,
    item: Option<Item<'a>>,
    next: OnceCell<Box<Self>>,
}

impl<'a> Others<'a> {
    pub(super) fn new(input: &'a Input<'a>, place: Place) -> Self {
        let place = if place == Place::File {
            Place::Body
        } else {
            place
        };
        Self {
            input,
            place,
            first: OnceCell::new(),
        }
    }
}

/// Hides the lifetime that the cells of [`Others`] would fix.
pub(super) trait Find {
    fn find(&self, name: &str) -> Option<&str>;
}

impl Find for Others<'_> {
    fn find(&self, name: &str) -> Option<&str> {
        let mut link = &self.first;
        loop {
            let lookup = link.get_or_init(|| {
                let items = self.input.items(self.place, name).unwrap_or_default();
                let item = items.into_iter().next();
                Box::new(Lookup {
                    name: name.into(),
                    item,
                    next: OnceCell::new(),
                })
            });
            if lookup.name == name {
                return lookup.item.as_ref()?.text();
            }
            link = &lookup.next;
        }
    }
}

impl Field<'_> {
    /// The value as text, unless it is missing, a file or a JSON object.
    pub fn value(&self) -> Option<&str> {
        self.item.text()
    }

    /// The value, if it is a file.
    pub fn file(&self) -> Option<&Upload> {
        match self.item {
            Item::File(file) => Some(file),
            _ => None,
        }
    }

    /// The first value of another name in the same place: the body, the query, the headers or the
    /// cookies. For a file that is the body.
    pub fn other(&self, name: &str) -> Option<&str> {
        self.others.find(name)
    }
}

impl fmt::Debug for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Field").finish_non_exhaustive()
    }
}
