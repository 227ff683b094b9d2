//! Reads one value from text, the same way for the file, the environment and flags.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Value, json};

use super::schema::{allows_type, choices};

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
        let number = integer(word).filter(|number| (least..=most).contains(number))?;
        let listed = schema["enum"]
            .as_array()
            .is_none_or(|list| list.contains(&json!(number)));
        listed.then(|| json!(number))
    } else if allows_type(schema, "number") {
        word.parse()
            .ok()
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

/// What a setting with this schema may be, worded to follow "must be".
pub(crate) fn allowed(schema: &Value) -> String {
    let choices = choices(schema);
    if !choices.is_empty() {
        return format!("one of {}", choices.join(", "));
    }
    if let Some(list) = schema["enum"].as_array() {
        let list: Vec<_> = list.iter().map(Value::to_string).collect();
        return format!("one of {}", list.join(", "));
    }
    if allows_type(schema, "integer") {
        return match bounds(schema) {
            (least, u64::MAX) => format!("a whole number, {least} or more"),
            (least, most) => format!("a whole number from {least} to {most}"),
        };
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
fn integer(word: &str) -> Option<u64> {
    const MAX_EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    word.strip_suffix(".0")
        .unwrap_or(word)
        .parse()
        .ok()
        .or_else(|| {
            let number: f64 = word.parse().ok().filter(|_| word.contains(['e', 'E']))?;
            (number.fract() == 0.0 && (0.0..MAX_EXACT).contains(&number)).then_some(number as u64)
        })
}

fn bounds(schema: &Value) -> (u64, u64) {
    (
        schema["minimum"].as_u64().unwrap_or(0),
        schema["maximum"].as_u64().unwrap_or(u64::MAX),
    )
}

fn is_ip_address(schema: &Value) -> bool {
    schema["anyOf"][0]["format"] == "ipv4"
}
