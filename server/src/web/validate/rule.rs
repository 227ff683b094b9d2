//! The rules.

use std::fmt;
use std::rc::Rc;

use regex::Regex;

use super::input::{Field, Input, Item, Others, Place};
use crate::http::{Error, Result};
use crate::web::header::grammar;
use crate::web::input::Upload;

/// One demand on a field, with the message for when it is not met.
///
/// ```
/// use reactor_server::validate::Rule;
///
/// let rules = [
///     Rule::required().message("Type {field} again."),
///     Rule::custom("The passwords differ.", |field| field.value() == field.other("password")),
/// ];
/// ```
#[derive(Clone)]
#[must_use]
pub struct Rule {
    test: Test,
    message: String,
    is_implicit: bool,
}

#[derive(Clone)]
enum Test {
    Each(Rc<dyn Fn(&Field<'_>) -> bool>),
    Count(usize, usize),
    /// The programmer's mistake, which every use reports.
    Invalid(String),
}

impl Rule {
    /// Not missing, and not only white space.
    pub fn required() -> Self {
        let is_present = |field: &Field<'_>| match field.item {
            Item::Text(text) => !text.trim().is_empty(),
            item => !matches!(item, Item::Missing),
        };
        Self::custom("{field} is required.", is_present).implicit()
    }

    /// An address such as `ada@example.com`, in any script, whose domain has a dot.
    pub fn email() -> Self {
        Self::on_text("must be an email address".into(), is_email)
    }

    /// A whole number that fits in 64 bits, signed or not.
    pub fn integer() -> Self {
        Self::on_text("must be an integer".into(), |text| {
            text.parse::<i64>().is_ok() || text.parse::<u64>().is_ok()
        })
    }

    /// A number that is at least `least`.
    pub fn min(least: impl Into<f64>) -> Self {
        let least = least.into();
        Self::on_text(format!("must be at least {least}"), move |text| {
            number(text).is_some_and(|number| number >= least)
        })
    }

    /// A number that is at most `most`.
    pub fn max(most: impl Into<f64>) -> Self {
        let most = most.into();
        Self::on_text(format!("must be at most {most}"), move |text| {
            number(text).is_some_and(|number| number <= most)
        })
    }

    /// Text of at least `least` characters, which are Unicode scalar values.
    pub fn min_length(least: usize) -> Self {
        let demand = format!("must have at least {}", counted(least as u64, "character"));
        Self::on_text(demand, move |text| text.chars().count() >= least)
    }

    /// Text of at most `most` characters.
    pub fn max_length(most: usize) -> Self {
        let demand = format!("must have at most {}", counted(most as u64, "character"));
        Self::on_text(demand, move |text| text.chars().count() <= most)
    }

    /// At least `least` values or files, not counting missing ones.
    pub fn min_count(least: usize) -> Self {
        let demand = format!("must have at least {}", counted(least as u64, "item"));
        Self::new(
            Test::Count(least, usize::MAX),
            format!("{{field}} {demand}."),
        )
    }

    /// At most `most` values or files.
    pub fn max_count(most: usize) -> Self {
        let demand = format!("must have at most {}", counted(most as u64, "item"));
        Self::new(Test::Count(0, most), format!("{{field}} {demand}."))
    }

    /// Text that `pattern` matches whole, in the syntax of the `regex` crate. With an invalid
    /// pattern every check is a 500, and the log says why.
    pub fn regex(pattern: &str) -> Self {
        // Alone first, so that a stray parenthesis cannot close the group around it.
        match Regex::new(pattern).and_then(|_| Regex::new(&format!(r"\A(?:{pattern})\z"))) {
            Ok(regex) => Self::on_text("is not in the right format".into(), move |text| {
                regex.is_match(text)
            }),
            Err(cause) => Self::new(Test::Invalid(cause.to_string()), String::new()),
        }
    }

    /// A file of at least `bytes`.
    pub fn min_file_size(bytes: u64) -> Self {
        let demand = format!("must be at least {}", size(bytes));
        Self::on_file(demand, move |file| file.size() >= bytes)
    }

    /// A file of at most `bytes`. It is checked once the file has arrived, while
    /// [`FormLimits`](crate::FormLimits) cut an upload short.
    pub fn max_file_size(bytes: u64) -> Self {
        let demand = format!("must be at most {}", size(bytes));
        Self::on_file(demand, move |file| file.size() <= bytes)
    }

    /// A file that the client says has one of these types, such as `image/png` or `image/*`.
    pub fn mime_type(types: impl IntoIterator<Item: Into<String>>) -> Self {
        let types: Vec<String> = types.into_iter().map(Into::into).collect();
        Self::on_file(
            format!("must be of type {}", types.join(" or ")),
            move |file| {
                types
                    .iter()
                    .any(|range| grammar::is_in_range(file.content_type(), range))
            },
        )
    }

    /// A file whose name ends in one of these, such as `png` or `tar.gz`, in any case.
    pub fn extension(extensions: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let dotted = |text: &str| format!(".{}", text.trim_start_matches('.').to_lowercase());
        let endings: Vec<_> = extensions
            .into_iter()
            .map(|it| dotted(it.as_ref()))
            .collect();
        Self::on_file(
            format!("must end in {}", endings.join(" or ")),
            move |file| {
                let name = file.file_name().to_lowercase();
                endings.iter().any(|ending| name.ends_with(ending))
            },
        )
    }

    /// Whatever `is_valid` accepts. It can look at the other fields.
    pub fn custom(
        message: impl Into<String>,
        is_valid: impl Fn(&Field<'_>) -> bool + 'static,
    ) -> Self {
        Self::new(Test::Each(Rc::new(is_valid)), message.into())
    }

    /// Replaces the message. `{field}` in it stands for the field's name.
    pub fn message(mut self, message: impl Into<String>) -> Self {
        self.message = message.into();
        self
    }

    /// Has the rule run on a missing field too.
    pub fn implicit(mut self) -> Self {
        self.is_implicit = true;
        self
    }

    pub(super) fn holds(
        &self,
        items: &[Item<'_>],
        place: Place,
        input: &Input<'_>,
    ) -> Result<bool> {
        let is_present = |item: &&Item<'_>| !matches!(item, Item::Missing);
        Ok(match &self.test {
            Test::Invalid(cause) => return Err(Error::internal(format!("invalid rule: {cause}"))),
            _ if items.iter().any(|item| matches!(item, Item::Misplaced)) => false,
            _ if !self.is_implicit && !items.iter().any(|item| is_present(&item)) => true,
            Test::Count(least, most) => {
                // Blanks would fill a `Vec` too, so they count against the most.
                let present = items.iter().filter(is_present).count();
                present >= *least && (present == 0 || items.len() <= *most)
            }
            Test::Each(is_valid) => {
                let others = &Others::new(input, place);
                let mut due = items
                    .iter()
                    .filter(|item| self.is_implicit || is_present(item));
                due.all(|item| is_valid(&Field { item, others }))
            }
        })
    }

    pub(super) fn describe(&self, name: &str) -> String {
        self.message.replace("{field}", name)
    }

    fn new(test: Test, message: String) -> Self {
        Self {
            test,
            message,
            is_implicit: false,
        }
    }

    fn on_text(demand: String, is_valid: impl Fn(&str) -> bool + 'static) -> Self {
        Self::custom(format!("{{field}} {demand}."), move |field| {
            field.value().is_some_and(&is_valid)
        })
    }

    fn on_file(demand: String, is_valid: impl Fn(&Upload) -> bool + 'static) -> Self {
        Self::custom(format!("{{field}} {demand}."), move |field| {
            field.file().is_some_and(&is_valid)
        })
    }
}

impl fmt::Debug for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Rule").field(&self.message).finish()
    }
}

/// The dot-atom form of RFC 5321 §4.1.2 within its lengths, in the letters of RFC 6531.
fn is_email(text: &str) -> bool {
    let is_letter = |c: char| {
        c.is_ascii_alphanumeric() || !(c.is_ascii() || c.is_whitespace() || c.is_control())
    };
    let is_atom = |atom: &str| {
        !atom.is_empty()
            && atom
                .chars()
                .all(|c| is_letter(c) || "!#$%&'*+-/=?^_`{|}~".contains(c))
    };
    let is_label = |label: &str| {
        (1..=63).contains(&label.chars().count())
            && label.trim_matches('-') == label
            && label.chars().all(|c| is_letter(c) || c == '-')
    };
    text.split_once('@').is_some_and(|(local, domain)| {
        text.len() <= 254
            && local.len() <= 64
            && local.split('.').all(is_atom)
            && domain.contains('.')
            && domain.split('.').all(is_label)
    })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn size(bytes: u64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    match units
        .iter()
        .find(|(unit, _)| bytes > 0 && bytes.is_multiple_of(*unit))
    {
        Some((unit, name)) => format!("{} {name}", bytes / unit),
        None => counted(bytes, "byte"),
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
