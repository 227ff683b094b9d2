//! Why fields do not fit a type, and what to try instead.
//!
//! serde reads a flattened struct or a tagged enum into a buffer first, without saying which types
//! it wants, and a form has only text to give it. So the fields are read again, each time with one
//! more [`Hint`] taken from the last complaint.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::fmt;

use serde::de::{self, DeserializeOwned, Expected, Unexpected};

use super::root::Root;
use super::{Fields, tree};

/// The work that all readings of one form may take. One reading costs the bytes of the names, and
/// [`FIELD_COST`] for each field. So a form of 100 fields may be read 150 times.
const BUDGET: usize = 2 << 20;
const FIELD_COST: usize = 128;
/// However large the form is.
const LEAST_READINGS: usize = 4;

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
    readings_left: usize,
    pub(super) left_out: HashSet<&'f str>,
    /// The places that serde has buffered.
    pub(super) buffered: RefCell<Vec<&'f str>>,
}

impl<'f> Attempt<'f> {
    pub(super) fn has(&self, name: &'f str, hint: Hint) -> bool {
        let hints = || self.hints.get(&tree::keys(name).collect::<Vec<_>>());
        !self.hints.is_empty() && hints().is_some_and(|hints| hints.contains(&hint))
    }

    fn read<T: DeserializeOwned>(&mut self, fields: &'f Fields) -> Result<T, Fault> {
        self.readings_left = self.readings_left.saturating_sub(1);
        self.buffered.take();
        T::deserialize(Root(fields, self))
    }

    fn settle<T: DeserializeOwned>(&mut self, fields: &'f Fields) -> Result<T, Fault> {
        loop {
            let mut fault = match self.read(fields) {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };
            if fault.is_repeated_boolean && !std::mem::replace(&mut self.folds_booleans, true) {
                continue;
            }
            let remedy = match fault.remedy {
                Some((address, hint)) => {
                    let is_meant = |(name, value)| text_of(name, value).as_ptr().addr() == address;
                    fields
                        .iter()
                        .find(|field| is_meant(*field))
                        .map(|it| (it.0, hint))
                }
                None if fault.place.is_some() || fault.is_missing => None,
                None => {
                    let suspects = self.blame::<T>(fields, &fault);
                    fault.place = Some(suspects.join(" or ")).filter(|it| !it.is_empty());
                    let is_empty = |name: &&str| fields.iter().any(|it| it == (*name, ""));
                    suspects
                        .into_iter()
                        .find(is_empty)
                        .map(|name| (name, Hint::Optional))
                }
            };
            let Some((name, hint)) = remedy else {
                return Err(fault);
            };
            if self.has(name, hint) || self.readings_left == 0 {
                return Err(fault.at(name));
            }
            self.hints
                .entry(tree::keys(name).collect())
                .or_default()
                .push(hint);
        }
    }

    /// A complaint about a buffered value does not say whose it was. It goes when that is left out,
    /// so this bisects for the fewest first places whose absence changes it. A required field's
    /// absence changes it too, which is why there may be several suspects.
    fn blame<T: DeserializeOwned>(&mut self, fields: &'f Fields, fault: &Fault) -> Vec<&'f str> {
        let (mut places, mut suspects) = (self.buffered.take(), Vec::new());
        loop {
            let (mut innocent, mut guilty, mut is_certain) = (0, places.len() + 1, false);
            while guilty - innocent > 1 && self.readings_left > 0 {
                let middle = innocent.midpoint(guilty);
                self.left_out = places[..middle].iter().copied().collect();
                match self.read::<T>(fields).err() {
                    Some(other) if other == *fault => innocent = middle,
                    other => (guilty, is_certain) = (middle, other.is_none_or(|it| !it.is_missing)),
                }
            }
            self.left_out.clear();
            if guilty - innocent > 1 || guilty > places.len() {
                return suspects;
            } else if is_certain {
                return vec![places[innocent]];
            }
            suspects.push(places.remove(innocent));
        }
    }
}

pub(super) fn deserialize<T: DeserializeOwned>(fields: &Fields) -> Result<T, Fault> {
    let cost: usize = fields.iter().map(|(name, _)| name.len() + FIELD_COST).sum();
    let mut attempt = Attempt {
        readings_left: (BUDGET / cost.max(1)).max(LEAST_READINGS),
        is_struct: Cell::new(true),
        ..Attempt::default()
    };
    attempt.settle(fields).or_else(|fault| {
        let mut second = Attempt {
            readings_left: attempt.readings_left.max(LEAST_READINGS),
            is_second_choice: true,
            ..Attempt::default()
        };
        let has_brackets = fields.iter().any(|(name, _)| name.ends_with(']'));
        // A struct reads names as they were sent only into a flattened map of strings.
        let is_open = !attempt.is_struct.get() || fault.message.ends_with("expected a string");
        let value = (has_brackets && is_open).then(|| second.settle(fields).ok());
        value.flatten().ok_or(fault)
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
