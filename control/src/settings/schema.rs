//! The config's JSON Schema. Editors complete from it, and the loader checks values against it.

use std::sync::LazyLock;

use reactor_server::config::Config;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

/// Keys that begin so are notes to people or editors, such as "$schema" and "_comment".
pub(super) const NOTE_PREFIXES: [&str; 4] = ["$", "_", "//", "#"];

/// Marks a list in whose place one item may stand.
const ONE: &str = "x-or-one";
/// Marks a number of bytes, which may be written with a unit.
const SIZE: &str = "x-size";

static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let mut schema = of_type::<Config>();
    schema["title"] = json!("reactor_server configuration");
    schema["properties"]["include"] = json!({
        "description": "Further files, by names or patterns from this file's folder. Sections are merged, and lists joined.",
        "type": "array",
        "items": {"type": "string"},
        ONE: true,
    });
    visit(&mut schema, "", &mut |name, it| {
        if allows_type(it, "integer") && (name.ends_with("_size") || name == "min_body_rate") {
            it[SIZE] = true.into();
        }
    });
    schema
});

pub(super) fn of_type<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07()
        .with(|settings| settings.inline_subschemas = true)
        .with_transform(RecursiveTransform(tidy));
    let mut schema = settings
        .into_generator()
        .into_root_schema_for::<T>()
        .to_value();
    visit(&mut schema, "", &mut |name, it| {
        if allows_type(it, "integer") && name.ends_with("_bytes") {
            it[SIZE] = true.into();
        }
    });
    schema
}

/// Each schema of a value within this one, the inner first, with its key's name.
fn visit(schema: &mut Value, name: &str, change: &mut impl FnMut(&str, &mut Value)) {
    let Some(keywords) = schema.as_object_mut() else {
        return;
    };
    for (keyword, inner) in keywords {
        match (keyword.as_str(), inner) {
            ("properties", Value::Object(members)) => members
                .iter_mut()
                .for_each(|(name, it)| visit(it, name, change)),
            ("items" | "additionalProperties", inner) => visit(inner, "", change),
            _ => {}
        }
    }
    change(name, schema);
}

/// For editors: `root`, with the other ways in which the loader lets a value be written.
pub(crate) fn published(root: &Value) -> Value {
    let mut root = root.clone();
    // The sections of applications and libraries stay as their own types describe them.
    let own = root["properties"].as_object_mut().into_iter().flatten();
    for (name, schema) in own.filter(|it| self::root()["properties"].get(it.0).is_some()) {
        visit(schema, name, &mut widen);
    }
    let place = json!({"type": "string"});
    root["definitions"]["reference"] = json!({
        "description": "The value of a variable, or the content of a file.",
        "type": "object",
        "properties": {"env": place, "file": place},
        "additionalProperties": false,
        "minProperties": 1,
        "maxProperties": 1,
    });
    root
}

fn widen(_: &str, schema: &mut Value) {
    let others = [
        (is_switch(schema), json!({"type": "boolean"})),
        (takes_one(schema), json!({"type": "string"})),
        (
            is_size(schema),
            json!({"type": "string", "pattern": "^[0-9.]+ ?([kKmMgGtT]i?)?[bB]?$"}),
        ),
        (
            !allows_type(schema, "object") && !is_opaque(schema),
            json!({"$ref": "#/definitions/reference"}),
        ),
    ];
    let mut ways = Vec::from_iter(others.into_iter().filter(|it| it.0).map(|it| it.1));
    if let Some(keywords) = schema.as_object_mut().filter(|_| !ways.is_empty()) {
        keywords.retain(|keyword, _| ![ONE, SIZE].contains(&keyword.as_str()));
        // The rest apply only to values of their own type.
        let usual = ["type", "enum", "oneOf", "anyOf"]
            .into_iter()
            .filter_map(|it| keywords.shift_remove_entry(it));
        ways.insert(0, usual.collect());
        keywords.insert("anyOf".into(), ways.into());
    }
}

/// Whether `true` or `false` may stand for a section, and set its `enabled`.
pub(super) fn is_switch(schema: &Value) -> bool {
    allows_type(&schema["properties"]["enabled"], "boolean")
        || schema["properties"]["enabled"]["anyOf"][0]["type"] == "boolean"
}

pub(super) fn takes_one(schema: &Value) -> bool {
    schema[ONE] == true
}

pub(super) fn is_size(schema: &Value) -> bool {
    schema[SIZE] == true
}

/// The schema of the whole file.
pub(crate) fn root() -> &'static Value {
    &SCHEMA
}

/// The schema of a dotted key such as `log.level`.
pub(crate) fn of_key(key: &str) -> &'static Value {
    along(root(), key)
}

/// The schema of a key such as `app.users[2].name`, or of as much of it as is spelt out.
pub(super) fn along<'s>(root: &'s Value, key: &str) -> &'s Value {
    let step = |schema: &'s Value, name: &str| match name.ends_with(']') {
        true => without_null(schema).get("items").ok_or(schema),
        false => member(schema, name)
            .filter(|it| !it.is_null())
            .ok_or(schema),
    };
    key.split(['.', '['])
        .try_fold(root, step)
        .unwrap_or_else(|outer| outer)
}

/// The schema of an object's key, if it takes that one.
pub(super) fn member<'s>(schema: &'s Value, name: &str) -> Option<&'s Value> {
    let schema = without_null(schema);
    let free = Some(&schema["additionalProperties"]).filter(|values| values.is_object());
    // A map whose keys are numbers.
    let patterns = schema["patternProperties"]
        .as_object()
        .into_iter()
        .flatten();
    let free = free.or(patterns.map(|(_, values)| values).find(|it| it.is_object()));
    (schema["properties"].get(name).or(free)).or(is_open(schema).then_some(&Value::Null))
}

/// Whether an object takes keys that are not among its properties, as with a flattened enum.
pub(super) fn is_open(schema: &Value) -> bool {
    let others = &schema["additionalProperties"];
    allows_type(schema, "object") && *others != false && !others.is_object()
}

/// What an `Option` holds.
pub(super) fn without_null(schema: &Value) -> &Value {
    match schema["anyOf"].as_array().map(Vec::as_slice) {
        Some([inner, null]) if null["type"] == "null" => inner,
        _ => schema,
    }
}

pub(super) fn allows_null(schema: &Value) -> bool {
    allows_type(schema, "null") || !std::ptr::eq(schema, without_null(schema))
}

/// Whether the schema has no one type to read by, as for an enum with data.
pub(super) fn is_opaque(schema: &Value) -> bool {
    let types = schema["type"].as_array().into_iter().flatten();
    let has_one = schema["type"].is_string() || types.filter(|it| **it != "null").count() == 1;
    !has_one && choices(schema).is_empty()
}

/// The values that an enumerated setting may take; empty for any other setting.
pub(crate) fn choices(schema: &Value) -> Vec<&str> {
    let variants = schema["oneOf"]
        .as_array()
        .map_or(std::slice::from_ref(schema), Vec::as_slice);
    let values = variants
        .iter()
        .flat_map(|variant| match variant["enum"].as_array() {
            Some(list) => list
                .iter()
                .filter(|it| !it.is_null())
                .map(Value::as_str)
                .collect(),
            None => vec![variant["const"].as_str()],
        });
    values.collect::<Option<_>>().unwrap_or_default()
}

pub(super) fn allows_type(schema: &Value, name: &str) -> bool {
    match &schema["type"] {
        Value::Array(names) => names.iter().any(|allowed| allowed == name),
        single => single == name,
    }
}

/// Replaces what only Rust tools understand with standard keywords.
fn tidy(schema: &mut Schema) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    let format = schema
        .get("format")
        .and_then(Value::as_str)
        .unwrap_or_default()
        .to_owned();
    if format == "uint32" {
        schema.entry("maximum").or_insert(json!(u32::MAX));
    } else if format == "int32" {
        schema.entry("minimum").or_insert(json!(i32::MIN));
        schema.entry("maximum").or_insert(json!(i32::MAX));
    } else if format == "ip" {
        schema.insert(
            "anyOf".into(),
            json!([{"format": "ipv4"}, {"format": "ipv6"}, {"const": "localhost"}]),
        );
    }
    if !format.starts_with("ipv") {
        schema.shift_remove("format");
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.replace('\\', "");
    }
    // A secret's default is one too.
    if schema.contains_key("writeOnly") {
        schema.shift_remove("default");
    }
    let has_variants = ["oneOf", "anyOf", "allOf"]
        .iter()
        .any(|it| schema.contains_key(*it));
    if schema.contains_key("properties") && !has_variants {
        // Each key states its own default, so a section's would only repeat them.
        schema.shift_remove("default");
        let notes = format!("^({})", NOTE_PREFIXES.join("|").replace('$', "\\$"));
        schema.insert("patternProperties".into(), json!({ notes: true }));
        schema.entry("additionalProperties").or_insert(json!(false));
    }
}
