//! Snapshots, in files by insta or in memory.

use std::cell::OnceCell;
use std::panic::catch_unwind;

use serde::Serialize;
use serde_json::Value;

use super::json::sorted;
use super::{Expect, show};
use crate::current;
use crate::fixture::context;

const REDACTED: &str = "[redacted]";

/// A [`Snapshot`] in a file, in the folder `snapshots` beside the test's source.
///
/// It is named after the test, its data set, and any name that is given. One that is missing or
/// differs fails the test, and is written beside it as `.snap.new`; `INSTA_UPDATE=always` accepts it.
#[macro_export]
macro_rules! snapshot {
    () => {
        $crate::snapshot!("")
    };
    ($name:expr) => {
        &$crate::Snapshot::file($name, |name, text| {
            $crate::__private::insta::assert_snapshot!(name, text)
        })
    };
}

/// What a value is compared with by [`Expect::to_match_snapshot`].
///
/// ```
/// # use reactor_test::{Snapshot, expect, json};
/// let before = Snapshot::in_memory();
/// expect(json!({"name": "Ada", "seen": 1})).redact("/seen").to_match_snapshot(&before);
/// expect(json!({"name": "Ada", "seen": 2})).redact("/seen").to_match_snapshot(&before);
/// ```
#[derive(Debug)]
pub struct Snapshot(Kind);

#[derive(Debug)]
enum Kind {
    Memory(OnceCell<String>),
    /// The function expands insta's macro in the user's own file, whose place decides the folder.
    File(String, fn(&str, &str)),
}

impl Snapshot {
    /// One that keeps the first value that it is given. Later ones must be the same.
    pub fn in_memory() -> Self {
        Self(Kind::Memory(OnceCell::new()))
    }

    #[doc(hidden)]
    pub fn file(name: &str, compare: fn(&str, &str)) -> Self {
        Self(Kind::File(name.into(), compare))
    }
}

impl<T: Serialize> Expect<T> {
    /// Goes on with it as JSON, with `[redacted]` at this pointer. `*` stands for any item or member.
    #[must_use]
    pub fn redact(self, pointer: &str) -> Expect<Value> {
        let steps = Vec::from_iter(
            pointer
                .split('/')
                .skip(1)
                .map(|it| it.replace("~1", "/").replace("~0", "~")),
        );
        if !pointer.starts_with('/') {
            current::fail_at(
                self.frame.place,
                format!("the path {pointer:?} must begin with a slash"),
            );
        }
        self.changed(|value| redact_at(value, &steps))
    }

    /// Goes on with it as JSON, with `[redacted]` for whatever a regular expression matches in any text.
    #[must_use]
    pub fn redact_matches(self, pattern: &str) -> Expect<Value> {
        let regex = self.regex(pattern);
        self.changed(|value| redact_text(value, &regex))
    }

    fn changed(self, change: impl FnOnce(&mut Value)) -> Expect<Value> {
        let mut actual = self.actual.as_ref().map(|it| self.json_of(it));
        actual.as_mut().map(change);
        Expect {
            actual,
            frame: self.frame,
        }
    }

    /// Asserts that it is what the snapshot has. Text is kept as it is, and all else as JSON.
    pub fn to_match_snapshot(mut self, snapshot: &Snapshot) -> Self {
        self.frame.refuse_if_spent();
        let text = match self.actual.as_ref().map(|it| self.json_of(it)) {
            None => return self,
            Some(Value::String(text)) => text,
            Some(value) => sorted(&value),
        };
        match &snapshot.0 {
            Kind::Memory(kept) => match kept.get() {
                None => _ = kept.set(text),
                Some(kept) => {
                    _ = self.frame.judge(*kept == text, "match its snapshot", |_| {
                        show::difference(&text, kept)
                    })
                }
            },
            Kind::File(..) if self.frame.is_negated => {
                current::fail_at(self.frame.place, "a snapshot in a file cannot be negated")
            }
            Kind::File(name, compare) => {
                let (name, mut settings) = (file_name(name), insta::Settings::clone_current());
                settings.set_omit_expression(true);
                let panic = settings
                    .bind(|| catch_unwind(|| compare(&name, &text)))
                    .err()
                    .map(current::caught);
                let advice = |_| {
                    "the output has the difference; INSTA_UPDATE=always accepts the new value"
                        .into()
                };
                self.frame.judge(
                    panic.is_none(),
                    format_args!("match the snapshot {name}"),
                    advice,
                );
            }
        }
        self
    }
}

/// insta adds the module's path. The transport is left out, so that all compare with one file.
fn file_name(given: &str) -> String {
    let context = context();
    let (test, set) = context
        .test
        .name
        .split_once('[')
        .unwrap_or((&context.test.name, ""));
    let set = set.trim_end_matches(&format!("over {}]", context.transport));
    let mut number = String::new();
    if given.is_empty()
        && context
            .unnamed_snapshots
            .replace(context.unnamed_snapshots.get() + 1)
            > 0
    {
        number = context.unnamed_snapshots.get().to_string();
    }
    // The last two, since the name of an inline case does not tell its test.
    let path = Vec::from_iter(test.split("::"));
    let parts = path[path.len() - 1 - usize::from(context.test.is_nested)..]
        .iter()
        .copied();
    let parts = parts.chain([set.trim_end_matches([']', ',', ' ']), given, &number]);
    let safe = |part: &str| {
        let escape = |it: char| match it {
            _ if it.is_alphanumeric() || "_-".contains(it) => it.to_string(),
            ' ' => "+".into(),
            '"' => String::new(),
            _ => format!("%{:02X}", u32::from(it)),
        };
        String::from_iter(part.chars().map(escape))
    };
    Vec::from_iter(parts.filter(|it| !it.is_empty()).map(safe)).join("-")
}

fn redact_at(value: &mut Value, steps: &[String]) {
    let Some((step, rest)) = steps.split_first() else {
        return *value = REDACTED.into();
    };
    for (_, inner) in members(value).filter(|(key, _)| step == "*" || step == key) {
        redact_at(inner, rest);
    }
}

fn redact_text(value: &mut Value, regex: &regex::Regex) {
    match value {
        Value::String(text) => *text = regex.replace_all(text, REDACTED).into(),
        _ => members(value).for_each(|(_, inner)| redact_text(inner, regex)),
    }
}

fn members(value: &mut Value) -> Box<dyn Iterator<Item = (String, &mut Value)> + '_> {
    match value {
        Value::Array(items) => Box::new((0..).map(|it: usize| it.to_string()).zip(items)),
        Value::Object(members) => Box::new(members.iter_mut().map(|(key, it)| (key.clone(), it))),
        _ => Box::new(std::iter::empty()),
    }
}
