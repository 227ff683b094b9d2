//! JSON, by path and by shape.

use std::borrow::Borrow;

use serde::Serialize;
use serde_json::Value;

use super::{Expect, show};
use crate::current::fail_at;

const NO_KIND: &str =
    " is none of the kinds any, array, boolean, integer, null, number, object and string\n";

impl<T: Borrow<Value>> Expect<T> {
    /// Asserts that there is a value at this JSON pointer, such as `/users/0/name`, and goes on with it.
    pub fn at(mut self, pointer: &str) -> Expect<Value> {
        if !pointer.starts_with('/') {
            fail_at(
                self.frame.place,
                format!(
                    "a path begins with a slash, as in \"/{}\"",
                    pointer.replace('.', "/")
                ),
            );
        }
        if let (Some(whole), None) = (&self.actual, &self.frame.whole) {
            let whole = whole.borrow().clone();
            self.frame.whole = Some(Box::new(move || {
                show::labelled("in", &format!("{whole:#}"))
            }));
        }
        let before = self
            .frame
            .subject
            .strip_prefix("the JSON at ")
            .unwrap_or_default();
        let subject = format!("the JSON at {before}{pointer}");
        let find = |it: T| {
            it.borrow()
                .pointer(pointer)
                .cloned()
                .ok_or_else(String::new)
        };
        self.narrow(format_args!("have {pointer}"), find)
            .called(subject)
    }

    /// Asserts that it is `expected` as JSON, whatever the order of members.
    pub fn to_be_json(self, expected: impl Serialize) -> Self {
        let expected = self.json_of(expected);
        let detail = |it: &T, _| show::difference(&sorted(it.borrow()), &sorted(&expected));
        self.assert("be equal", |it| *it.borrow() == expected, detail)
    }

    /// Asserts that it has at least the members of `shape`, with those values.
    ///
    /// ```
    /// # use reactor_test::{expect, json};
    /// let user = json!({"id": 7, "bio": null, "tags": ["a", "b"], "more": true});
    /// expect(user).to_have_shape(json!({"id": "<integer>", "bio": "<string|null>", "tags": ["<string>", "..."]}));
    /// ```
    ///
    /// The kinds are `any`, `array`, `boolean`, `integer`, `null`, `number`, `object` and `string`.
    /// An array is compared item by item; `"..."` at its end lets the item before stand for any number.
    pub fn to_have_shape(self, shape: impl Serialize) -> Self {
        let (shape, mut misfits) = (self.json_of(shape), Vec::new());
        (self.actual.iter()).for_each(|it| compare(it.borrow(), &shape, "", &mut misfits));
        let is_shown = self.frame.whole.is_some();
        let detail = |it: &T, _| {
            let whole =
                (!is_shown).then(|| show::labelled("actual", &format!("{:#}", it.borrow())));
            show::bounded(&misfits.concat()) + &whole.unwrap_or_default()
        };
        // A misspelt kind must not pass for a difference.
        let is_void = self.frame.is_negated && misfits.iter().any(|it| it.ends_with(NO_KIND));
        self.assert("have the shape", |_| misfits.is_empty() || is_void, detail)
    }
}

impl<T> Expect<T> {
    pub(super) fn json_of(&self, value: impl Serialize) -> Value {
        let json = serde_json::to_value(value);
        json.unwrap_or_else(|why| fail_at(self.frame.place, format!("this cannot be JSON: {why}")))
    }
}

pub(super) fn sorted(value: &Value) -> String {
    let mut value = value.clone();
    value.sort_all_objects();
    format!("{value:#}")
}

/// None if `shape` is ordinary text.
fn is_of_kind(actual: &Value, shape: &str) -> Option<bool> {
    let mut kinds = shape.strip_prefix('<')?.strip_suffix('>')?.split('|');
    kinds.try_fold(false, |fits, kind| {
        Some(
            fits | match kind.trim() {
                "any" => true,
                "array" => actual.is_array(),
                "boolean" => actual.is_boolean(),
                "integer" => actual.is_i64() || actual.is_u64(),
                "null" => actual.is_null(),
                "number" => actual.is_number(),
                "object" => actual.is_object(),
                "string" => actual.is_string(),
                _ => return None,
            },
        )
    })
}

fn is_misspelt_kind(shape: &str) -> bool {
    shape.starts_with('<') && shape.ends_with('>') && is_of_kind(&Value::Null, shape).is_none()
}

fn compare(actual: &Value, shape: &Value, path: &str, misfits: &mut Vec<String>) {
    let place = if path.is_empty() { "the whole" } else { path };
    match (actual, shape) {
        (Value::Object(members), Value::Object(shapes)) => {
            for (key, shape) in shapes {
                match members.get(key) {
                    Some(member) => compare(member, shape, &format!("{path}/{key}"), misfits),
                    None => misfits.push(format!("  {path}/{key} is missing\n")),
                }
            }
        }
        (Value::Array(items), Value::Array(shapes)) => {
            let (first, rest) = match &shapes[..] {
                [first @ .., rest, dots] if dots == "..." => (first, Some(rest)),
                all => (all, None),
            };
            if items.len() < first.len() || rest.is_none() && items.len() > first.len() {
                misfits.push(format!(
                    "  {place} has {} items, not {}\n",
                    items.len(),
                    first.len()
                ));
            }
            for (index, item) in items.iter().enumerate() {
                if let Some(shape) = first.get(index).or(rest) {
                    compare(item, shape, &format!("{path}/{index}"), misfits);
                }
            }
        }
        _ if shape
            .as_str()
            .and_then(|it| is_of_kind(actual, it))
            .unwrap_or(actual == shape) => {}
        (_, Value::String(text)) if is_misspelt_kind(text) => {
            misfits.push(format!("  {place} is {actual}, and {shape}{NO_KIND}"))
        }
        _ => misfits.push(format!("  {place} is {actual}, not {shape}\n")),
    }
}
