//! Values and their differences, as a failure shows them.

use std::fmt::Debug;
use std::time::Duration;

/// Of one value in a message.
const MAX_CHARS: usize = 8000;
/// A value up to this long stands on one line.
const MAX_LINE: usize = 70;

pub(super) fn debug(value: &(impl Debug + ?Sized)) -> String {
    match format!("{value:?}") {
        text if text.starts_with('"') => text.replace("\\n", "\\n\n"),
        text if text.len() <= MAX_LINE => text,
        _ => format!("{value:#?}"),
    }
}

pub(super) fn actual(value: &(impl Debug + ?Sized)) -> String {
    labelled("actual", &debug(value))
}

pub(super) fn labelled(label: &str, text: &str) -> String {
    format!(
        "{label:>10}: {}",
        bounded(text).replace('\n', "\n            ")
    )
}

pub(super) fn bounded(text: &str) -> String {
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{}… and {} bytes more", &text[..end], text.len() - end),
        None => text.into(),
    }
}

/// Both values if they are short, and else the lines in which they differ.
pub(super) fn difference(actual: &str, expected: &str) -> String {
    if actual == expected || !actual.contains('\n') && !expected.contains('\n') {
        let both = format!(
            "{}\n{}",
            labelled("actual", actual),
            labelled("expected", expected)
        );
        let same = actual
            .chars()
            .zip(expected.chars())
            .take_while(|(a, b)| a == b)
            .count();
        return match actual != expected && same > MAX_LINE / 2 {
            true => {
                let rest = |text: &str| String::from_iter(text.chars().skip(same).take(20));
                format!(
                    "{both}\nafter {same} characters, `{}` stands for `{}`",
                    rest(actual),
                    rest(expected)
                )
            }
            false => both,
        };
    }
    let mut settings = similar::TextDiff::configure();
    let diff = settings
        .timeout(Duration::from_secs(1))
        .diff_lines(expected, actual);
    let lines = diff.unified_diff().missing_newline_hint(false).to_string();
    format!("- expected, + actual\n{}", bounded(&lines))
}

pub(super) fn debug_difference(actual: &impl Debug, expected: &impl Debug) -> String {
    let (left, right) = (debug(actual), debug(expected));
    match left.contains('\n') == right.contains('\n') || left.starts_with('"') {
        true => difference(&left, &right),
        false => difference(&format!("{actual:#?}"), &format!("{expected:#?}")),
    }
}
