//! The config's JSON Schema. Editors complete from it, and the loader checks values against it.

use std::sync::LazyLock;

use reactor_server::config::Config;
use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::{Value, json};

/// Keys that begin so are notes to people or editors, such as "$schema" and "_comment".
pub(super) const NOTE_PREFIXES: [&str; 4] = ["$", "_", "//", "#"];

static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let settings = SchemaSettings::draft07()
        .with(|settings| settings.inline_subschemas = true)
        .with_transform(RecursiveTransform(tidy));
    let mut schema = settings.into_generator().into_root_schema_for::<Config>();
    schema.insert("title".to_owned(), json!("reactor_server configuration"));
    schema.to_value()
});

/// The schema of the whole file.
pub(crate) fn root() -> &'static Value {
    &SCHEMA
}

/// The schema of a dotted key such as `log.level`.
pub(crate) fn of_key(key: &str) -> &'static Value {
    key.split('.')
        .fold(root(), |section, name| &section["properties"][name])
}

/// The values that an enumerated setting may take; empty for any other setting.
pub(crate) fn choices(schema: &Value) -> Vec<&str> {
    let variants = schema["oneOf"].as_array().into_iter().flatten();
    variants
        .filter_map(|variant| variant["const"].as_str())
        .collect()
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
    if schema.contains_key("properties") {
        // Each key states its own default, so a section's would only repeat them.
        schema.shift_remove("default");
        let notes = format!("^({})", NOTE_PREFIXES.join("|").replace('$', "\\$"));
        schema.insert("patternProperties".into(), json!({ notes: true }));
        schema.insert("additionalProperties".into(), json!(false));
    }
}
