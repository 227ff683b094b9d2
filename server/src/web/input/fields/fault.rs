//! Why fields do not fit a type, and what to try instead.
//!
//! serde reads a flattened struct or a tagged enum into a buffer first, without saying which types
//! it wants, and a form has only text to give it. So the fields are read again, each time with one
//! more [`Hint`] taken from the last complaint.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt;

use serde::de::{self, DeserializeOwned, Expected, Unexpected};

use super::root::Root;
use super::{Fields, tree};

/// The most names that may need a hint, and the most that are tried to find whose fault it is.
const MAX_ATTEMPTS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Fault {
    message: String,
    place: Option<String>,
    /// The address of the text that was complained of, and how to give it instead.
    remedy: Option<(usize, Hint)>,
    is_missing: bool,
    /// A list came where a boolean was wanted, as from a checkbox and its hidden field.
    is_repeated_boolean: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Hint {
    Number,
    Boolean,
    List,
    /// An empty value stands for `None`.
    Optional,
}

/// What one reading of the fields goes by.
#[derive(Default)]
pub(super) struct Attempt<'f> {
    /// Whether brackets are taken the other way than is usual for the type.
    pub(super) is_second_choice: bool,
    pub(super) is_struct: Cell<bool>,
    hints: HashMap<Vec<&'f str>, Vec<Hint>>,
    /// Whether repeated booleans are offered as one text, so that a complaint shows whose they are.
    pub(super) folds_booleans: bool,
    pub(super) left_out: Vec<&'f str>,
    /// The places that serde has buffered.
    pub(super) buffered: RefCell<Vec<&'f str>>,
}

impl<'f> Attempt<'f> {
    pub(super) fn has(&self, name: &'f str, hint: Hint) -> bool {
        let hints = || self.hints.get(&tree::keys(name).collect::<Vec<_>>());
        !self.hints.is_empty() && hints().is_some_and(|hints| hints.contains(&hint))
    }

    fn read<T: DeserializeOwned>(&self, fields: &'f Fields) -> Result<T, Fault> {
        self.buffered.take();
        T::deserialize(Root(fields, self))
    }

    fn settle<T: DeserializeOwned>(&mut self, fields: &'f Fields) -> Result<T, Fault> {
        loop {
            let fault = match self.read(fields) {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };
            if fault.is_repeated_boolean && !std::mem::replace(&mut self.folds_booleans, true) {
                continue;
            }
            let Some((address, hint)) = fault.remedy else {
                return Err(fault);
            };
            let is_meant = |(name, value)| text_of(name, value).as_ptr().addr() == address;
            let Some((name, _)) = fields.iter().find(|field| is_meant(*field)) else {
                return Err(fault);
            };
            if self.has(name, hint) || self.hints.len() == MAX_ATTEMPTS {
                return Err(fault.at(name));
            }
            self.hints
                .entry(tree::keys(name).collect())
                .or_default()
                .push(hint);
        }
    }

    /// A complaint about a buffered value does not say whose it was. It goes when that is left out.
    fn blame<T: DeserializeOwned>(&mut self, fields: &'f Fields, fault: Fault) -> Fault {
        if fault.place.is_some() || fault.is_missing {
            return fault;
        }
        let mut suspects = Vec::new();
        for place in self.buffered.take().into_iter().take(MAX_ATTEMPTS) {
            self.left_out.push(place);
            match self.read::<T>(fields) {
                Err(other) if other == fault => {}
                Err(other) if other.is_missing => suspects.extend(self.left_out.pop()),
                _ => return fault.at(place),
            }
        }
        match suspects.is_empty() {
            true => fault,
            false => fault.at(&suspects.join(" or ")),
        }
    }
}

pub(super) fn deserialize<T: DeserializeOwned>(fields: &Fields) -> Result<T, Fault> {
    let mut attempt = Attempt::default();
    attempt.is_struct.set(true);
    attempt.settle(fields).or_else(|fault| {
        let mut second = Attempt {
            is_second_choice: true,
            ..Attempt::default()
        };
        let has_brackets = fields.iter().any(|(name, _)| name.ends_with(']'));
        // A struct reads names as they were sent only into a flattened map of strings.
        let is_open = !attempt.is_struct.get() || fault.message.ends_with("expected a string");
        let value = (has_brackets && is_open)
            .then(|| second.settle(fields).ok())
            .flatten();
        value.ok_or_else(|| attempt.blame::<T>(fields, fault))
    })
}

/// A field's value at an address of its own, which an empty string lacks.
pub(super) fn text_of<'f>(name: &'f str, value: &'f str) -> &'f str {
    if value.is_empty() { &name[..0] } else { value }
}

impl Fault {
    /// Names the field, unless one further in has been named.
    pub(super) fn at(mut self, place: &str) -> Self {
        self.place.get_or_insert_with(|| place.into());
        self
    }

    pub(super) fn with_remedy(mut self, text: &str, hint: Hint) -> Self {
        self.remedy = Some((text.as_ptr().addr(), hint));
        self
    }
}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self {
            message: message.to_string(),
            ..Self::default()
        }
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = expected.to_string();
        let fault = Self::custom(format_args!("invalid type: {found}, expected {expected}"));
        let Unexpected::Str(text) = found else {
            return Self {
                is_repeated_boolean: found == Unexpected::Seq && expected == "a boolean",
                ..fault
            };
        };
        let last = expected.rsplit(' ').next().unwrap_or_default();
        let bits = last.strip_prefix(['i', 'u', 'f']).unwrap_or_default();
        match last {
            "boolean" => fault.with_remedy(text, Hint::Boolean),
            "sequence" => fault.with_remedy(text, Hint::List),
            _ if bits == "size" || bits.parse::<u8>().is_ok() => {
                fault.with_remedy(text, Hint::Number)
            }
            _ => fault,
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self {
            is_missing: true,
            ..Self::custom(format_args!("missing field `{field}`"))
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place
            .iter()
            .try_for_each(|place| write!(f, "{place}: "))?;
        f.write_str(&self.message)
    }
}

impl std::error::Error for Fault {}
