//! Reads one value from text, the same way for the file, the environment and flags.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Value, json};

use super::schema::{allows_type, choices, is_opaque, is_size, without_null};

/// The whole numbers that JSON values hold.
const LEAST: i128 = i64::MIN as i128;
const MOST: i128 = u64::MAX as i128;

/// The value that `text` spells for a setting with this schema, if it is allowed.
pub(crate) fn parse(schema: &Value, text: &str) -> Option<Value> {
    let word = text.trim();
    let choices = choices(schema);
    if !choices.is_empty() {
        choices
            .iter()
            .find(|choice| choice.eq_ignore_ascii_case(word))
            .map(|choice| json!(choice))
    } else if allows_type(schema, "boolean") {
        boolean(word).map(Value::Bool)
    } else if allows_type(schema, "integer") {
        let (least, most) = bounds(schema);
        let number = integer(word).or_else(|| size(word).filter(|_| is_size(schema)));
        let number = number.filter(|number| (least..=most).contains(number))?;
        let listed = schema["enum"]
            .as_array()
            .is_none_or(|list| list.contains(&json!(number)));
        listed.then(|| json!(number))
    } else if allows_type(schema, "number") {
        let [least, most] = ["minimum", "maximum"].map(|bound| schema[bound].as_f64());
        word.parse()
            .ok()
            .filter(|it| {
                least.is_none_or(|least| *it >= least) && most.is_none_or(|most| *it <= most)
            })
            .and_then(serde_json::Number::from_f64)
            .map(Value::Number)
    } else if is_ip_address(schema) && word.eq_ignore_ascii_case("localhost") {
        Some(json!(Ipv4Addr::LOCALHOST))
    } else if is_ip_address(schema) {
        let bare = word
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        bare.unwrap_or(word)
            .parse::<IpAddr>()
            .ok()
            .map(|address| json!(address))
    } else {
        allows_type(schema, "string").then(|| json!(text))
    }
}

/// As [`parse`], for any setting. A list is JSON or has commas between its items, and a map is JSON.
pub(crate) fn parse_any(schema: &Value, text: &str) -> Option<Value> {
    let schema = without_null(schema);
    let json = || serde_json::from_str::<Value>(text).ok();
    if is_opaque(schema) {
        json().or(Some(json!(text)))
    } else if allows_type(schema, "object") {
        json().filter(Value::is_object)
    } else if !allows_type(schema, "array") {
        parse(schema, text)
    } else if text.trim_start().starts_with('[') {
        json()
    } else {
        let items = text
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty());
        items
            .map(|item| parse_any(&schema["items"], item))
            .collect()
    }
}

/// What a setting with this schema may be, worded to follow "must be".
pub(crate) fn allowed(schema: &Value) -> String {
    let schema = without_null(schema);
    let choices = choices(schema);
    if !choices.is_empty() {
        return format!("one of {}", choices.join(", "));
    }
    if let Some(list) = schema["enum"].as_array() {
        let list: Vec<_> = list.iter().map(Value::to_string).collect();
        return format!("one of {}", list.join(", "));
    }
    if allows_type(schema, "integer") {
        let or_size = if is_size(schema) {
            ", or a size such as \"10MiB\""
        } else {
            ""
        };
        return match bounds(schema) {
            (LEAST, MOST) => "a whole number".to_owned(),
            (least, MOST) => format!("a whole number, {least} or more{or_size}"),
            (least, most) => format!("a whole number from {least} to {most}{or_size}"),
        };
    }
    if let (Some(least), Some(most)) = (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        return format!("a number from {least} to {most}");
    }
    if is_ip_address(schema) {
        return "an IPv4 or IPv6 address, such as 127.0.0.1, 0.0.0.0 or ::".to_owned();
    }
    let kinds = [
        ("boolean", "true or false"),
        ("number", "a number"),
        ("array", "a list in [ ]"),
        ("object", "an object in { }"),
    ];
    let kind = kinds.iter().find(|(name, _)| allows_type(schema, name));
    kind.map_or("a string in double quotes", |(_, words)| words)
        .to_owned()
}

pub(super) fn boolean(word: &str) -> Option<bool> {
    match word.to_ascii_lowercase().as_str() {
        "true" | "yes" | "1" => Some(true),
        "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// Generated files write `8080.0` and `1e6`. But `10.000` may mean ten thousand, so it is refused.
fn integer(word: &str) -> Option<i128> {
    const MAX_EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    word.strip_suffix(".0")
        .unwrap_or(word)
        .parse()
        .ok()
        .or_else(|| {
            let number: f64 = word.parse().ok().filter(|_| word.contains(['e', 'E']))?;
            (number.fract() == 0.0 && number.abs() < MAX_EXACT).then_some(number as i128)
        })
}

/// `kB` and `MB` count in thousands. `KiB` and `MiB` count in 1,024s, and so do `k` and `m` as in nginx.
fn size(word: &str) -> Option<i128> {
    let (number, unit) = word.split_at(word.find(char::is_alphabetic)?);
    let (whole, fraction) = number
        .trim_end()
        .split_once('.')
        .unwrap_or((number.trim_end(), ""));
    let unit = unit.to_ascii_lowercase();
    let power = ["b", "k", "m", "g", "t"]
        .iter()
        .position(|it| unit.starts_with(it))? as u32;
    let step: i128 = match &unit[1..] {
        "" => 1024,
        "ib" if power > 0 => 1024,
        "b" if power > 0 => 1000,
        _ => return None,
    };
    // As in `10.000`, three decimals may be meant as thousands.
    let is_clear = !whole.is_empty()
        && fraction.len() < 3
        && whole
            .bytes()
            .chain(fraction.bytes())
            .all(|it| it.is_ascii_digit());
    let digits = format!("{whole}{fraction}")
        .parse::<u64>()
        .ok()
        .filter(|_| is_clear)?;
    let bytes = i128::from(digits) * step.pow(power) / 10_i128.pow(fraction.len() as u32);
    // 0 means no limit, so nothing may be rounded down to it.
    (bytes > 0 || digits == 0).then_some(bytes)
}

fn bounds(schema: &Value) -> (i128, i128) {
    let bound = |name| {
        schema[name]
            .as_number()
            .and_then(serde_json::Number::as_i128)
    };
    (
        bound("minimum").unwrap_or(LEAST),
        bound("maximum").unwrap_or(MOST),
    )
}

fn is_ip_address(schema: &Value) -> bool {
    schema["anyOf"][0]["format"] == "ipv4"
}
