//! The config's JSON Schema. Editors complete from it, and the loader checks values against it.

use std::sync::LazyLock;

use reactor_server::config::Config;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

/// Keys that begin so are notes to people or editors, such as "$schema" and "_comment".
pub(super) const NOTE_PREFIXES: [&str; 4] = ["$", "_", "//", "#"];

static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let mut schema = of_type::<Config>();
    schema["title"] = json!("reactor_server configuration");
    schema
});

pub(super) fn of_type<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07()
        .with(|settings| settings.inline_subschemas = true)
        .with_transform(RecursiveTransform(tidy));
    settings
        .into_generator()
        .into_root_schema_for::<T>()
        .to_value()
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
