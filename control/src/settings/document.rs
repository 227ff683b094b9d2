//! Reads the config file's JSON along the schema, noting where each value stands.

use std::collections::HashMap;
use std::fmt::Arguments;
use std::path::PathBuf;

use jsonc_parser::ast::{self, Object, ObjectProp};
use jsonc_parser::common::Ranged;
use jsonc_parser::errors::{ParseError, ParseErrorKind};
use jsonc_parser::{CollectOptions, ParseOptions, parse_to_ast};
use serde_json::{Map, Value, json};

use super::indirect::{Reference, Sources};
use super::schema::{self, NOTE_PREFIXES, allows_type};
use super::{
    Draft, MAX_MESSAGES, Origin, Text, app, excerpt, include, misfit, protection, read_file, scalar,
};
use crate::failure::{Failure, Result, fail};

/// Adds a file to the draft, and then those that it includes. Sections are merged and lists are
/// joined. A syntax error ends the reading; other errors are collected.
pub(super) fn read(
    draft: &mut Draft,
    text: Text,
    root_schema: &Value,
    sources: &Sources,
) -> Result {
    let (mut waiting, mut seen) = (vec![text], Vec::<PathBuf>::new());
    seen.extend(waiting[0].path.canonicalize());
    while let Some(text) = waiting.pop() {
        let includes = read_one(draft, &text, root_schema, sources)?;
        let before = waiting.len();
        for (place, pattern) in includes {
            let fault = |why| Failure(format!("{place}: include {:?} {why}", excerpt(&pattern)));
            let (files, folder) = include::expand(&pattern, &text.path).map_err(fault)?;
            draft.inputs.extend(folder);
            for path in files {
                draft.inputs.push(path.clone());
                let bytes = read_file(&path).map_err(|it| Failure(format!("{place}: {it}")))?;
                // A file is read once, so that a pattern may match the file that it stands in.
                let real = path.canonicalize().unwrap_or_else(|_| path.clone());
                if !seen.contains(&real) {
                    seen.push(real);
                    waiting.push(Text::decode(path, &bytes)?);
                }
                if seen.len() > include::MAX_FILES {
                    return Err(fault(format!(
                        "brings the files past {}",
                        include::MAX_FILES
                    )));
                }
            }
        }
        waiting[before..].reverse();
        draft.texts.push(text);
    }
    Ok(())
}

/// Gives each pattern that it includes, with its place.
fn read_one(
    draft: &mut Draft,
    text: &Text,
    root_schema: &Value,
    sources: &Sources,
) -> Result<Vec<(String, String)>> {
    // Comments and trailing commas mean one thing only. The other liberties hide mistakes.
    let options = ParseOptions {
        allow_loose_object_property_names: false,
        allow_missing_commas: false,
        allow_single_quoted_strings: false,
        allow_non_finite_numbers: false,
        allow_hexadecimal_numbers: false,
        allow_extended_string_escapes: false,
        ..ParseOptions::default()
    };
    let parsed = parse_to_ast(&text.content, &CollectOptions::default(), &options)
        .map_err(|error| syntax_error(text, &error, draft.declared.is_some()))?;
    let root = match parsed.value {
        Some(ast::Value::Object(root)) => root,
        Some(other) => fail!(
            "{}: the config must be an object in {{ }}",
            text.place(other.start())
        ),
        None => fail!(
            "{}: the file is empty; write {{}} to take every default",
            text.place(0)
        ),
    };
    let earlier = std::mem::take(&mut draft.value);
    draft.value = Reader {
        text,
        sources,
        draft,
    }
    .object(&root, root_schema, "", earlier);
    let patterns = draft
        .value
        .as_object_mut()
        .and_then(|it| it.shift_remove("include"));
    let place = root
        .get("include")
        .map(|it| text.place(it.value.start()))
        .unwrap_or_default();
    let patterns = patterns
        .iter()
        .flat_map(|it| it.as_array())
        .flatten()
        .flat_map(Value::as_str);
    Ok(patterns.map(|it| (place.clone(), it.into())).collect())
}

fn syntax_error(text: &Text, error: &ParseError, may_hold_secrets: bool) -> Failure {
    let offset = text.content.floor_char_boundary(error.range().start);
    let rest = text.content[offset..].lines().next().unwrap_or_default();
    let hint = match (error.kind(), rest.chars().next()) {
        (_, Some('“' | '”' | '„' | '‘' | '’')) => "; JSON needs straight double quotes",
        (_, Some('#')) => "; a comment begins with //",
        (ParseErrorKind::UnexpectedWord | ParseErrorKind::ExpectedStringObjectProperty, _) => {
            "; keys and strings need double quotes"
        }
        _ => "",
    };
    let cause = error.kind().to_string().to_lowercase();
    let near = if rest.is_empty() || may_hold_secrets {
        String::new()
    } else {
        format!(" at `{}`", excerpt(rest))
    };
    Failure(format!(
        "{}: invalid JSON: {cause}{near}{hint}",
        text.place(offset)
    ))
}

/// Reads the file that will be the next of the draft's texts.
struct Reader<'a> {
    text: &'a Text,
    sources: &'a Sources,
    draft: &'a mut Draft,
}

impl Reader<'_> {
    /// `earlier` is what other files have said of it.
    fn object(&mut self, object: &Object, schema: &Value, path: &str, earlier: Value) -> Value {
        let mut members = match earlier {
            Value::Object(members) => members,
            _ => Map::new(),
        };
        let mut seen = HashMap::new();
        let free_keys = Some(&schema["additionalProperties"]).filter(|values| values.is_object());
        for property in &object.properties {
            let name = property.name.as_str();
            if free_keys.is_none() && NOTE_PREFIXES.iter().any(|note| name.starts_with(note)) {
                continue;
            }
            let key = join(path, &excerpt(name));
            if let Some(first) = seen.insert(name, property.start()) {
                self.duplicate(&key, first, property.start());
            } else if let Some(schema) = schema::member(schema, name) {
                let earlier = members.get_mut(name).map(Value::take);
                if let Some(value) = self.value(&property.value, schema, &key, earlier) {
                    members.insert(name.to_owned(), value);
                }
            } else {
                self.unknown(property, schema, &key);
            }
        }
        let required = schema["required"].as_array().into_iter().flatten();
        // A variable may yet supply one of the application's keys.
        for name in required.filter_map(Value::as_str).filter(|name| {
            !seen.contains_key(name) && !members.contains_key(*name) && !app::is_declared(path)
        }) {
            self.error(
                object.start(),
                format_args!("{} is missing", join(path, name)),
            );
        }
        Value::Object(members)
    }

    fn value(
        &mut self,
        node: &ast::Value,
        schema: &Value,
        key: &str,
        earlier: Option<Value>,
    ) -> Option<Value> {
        let (is_nullable, schema) = (schema::allows_null(schema), schema::without_null(schema));
        let is_list = allows_type(schema, "array");
        let adds_up = |it: &Value| {
            it.is_object() && node.as_object().is_some()
                || it.is_array() && node.as_array().is_some()
        };
        if let Some(earlier) = earlier
            .as_ref()
            .filter(|&it| !adds_up(it) || schema::is_opaque(schema))
        {
            let first = self.draft.place_of(key);
            self.error(
                node.start(),
                format_args!(
                    "{key} is set at {} too; keep one",
                    first.trim_end_matches(": ")
                ),
            );
            return Some(earlier.clone());
        }
        let origin = Origin::File(self.draft.texts.len(), node.start());
        self.draft.origins.insert(key.to_owned(), origin);
        let written = &self.text.content[node.start()..node.end()];
        let value = match (node, Reference::of(node)) {
            _ if schema::is_opaque(schema) => Some(as_written(node)),
            (ast::Value::Object(object), _) if allows_type(schema, "object") => {
                Some(self.object(object, schema, key, earlier.unwrap_or_default()))
            }
            (_, Some(reference)) => return self.indirect(&reference, node.start(), schema, key),
            (ast::Value::BooleanLit(it), _) if schema::is_switch(schema) => {
                Some(json!({"enabled": it.value}))
            }
            (ast::Value::Array(list), _) if is_list => {
                let mut items = earlier
                    .and_then(|mut it| it.as_array_mut().map(std::mem::take))
                    .unwrap_or_default();
                for (item, index) in list.elements.iter().zip(items.len()..) {
                    items.extend(self.value(
                        item,
                        &schema["items"],
                        &format!("{key}[{index}]"),
                        None,
                    ));
                }
                Some(items.into())
            }
            (ast::Value::NullKeyword(_), _) if is_nullable => Some(Value::Null),
            (ast::Value::StringLit(string), _) if schema::takes_one(schema) => {
                Some(json!([string.value]))
            }
            (ast::Value::StringLit(string), _) => scalar::parse(schema, &string.value),
            // A bare 432 for a file mode could be decimal or octal, so text must be quoted.
            (ast::Value::NumberLit(_) | ast::Value::BooleanLit(_), _)
                if !allows_type(schema, "string") =>
            {
                scalar::parse(schema, written)
            }
            _ => None,
        };
        if value.is_none() {
            self.error(
                node.start(),
                format_args!("{}", misfit(key, written, schema)),
            );
        }
        value
    }

    fn indirect(
        &mut self,
        reference: &Reference<'_>,
        offset: usize,
        schema: &Value,
        key: &str,
    ) -> Option<Value> {
        self.draft.inputs.extend(reference.file(self.sources));
        self.draft.references.insert(key.into(), reference.shown());
        let fault = match reference
            .read(self.sources)
            .map(|text| scalar::parse_any(schema, &text))
        {
            Ok(Some(value)) => return Some(value),
            Ok(None) => format!("must be {}", scalar::allowed(schema)),
            Err(cause) => cause,
        };
        self.error(
            offset,
            format_args!("{key} is from {}, but {fault}", reference.shown()),
        );
        None
    }

    fn duplicate(&mut self, key: &str, first: usize, again: usize) {
        if self.draft.errors.len() < MAX_MESSAGES {
            let line = self.text.line(first);
            self.error(
                again,
                format_args!("{key} is a duplicate of the key on line {line}; keep one"),
            );
        }
    }

    fn unknown(&mut self, property: &ObjectProp, section: &Value, key: &str) {
        // Later releases of the C++ server have these two. Ignoring one would drop a protection.
        let (switched_on, advice) = match key {
            "auth" => (
                is_enabled(&property.value),
                "use basic_auth, forward_auth or a guard in the application",
            ),
            "upstreams" => (
                is_enabled(&property.value),
                "use a route with a proxy action",
            ),
            _ => return self.misspelt(property, section, key),
        };
        if switched_on {
            let message =
                format_args!("{key} is switched on, but this server has no such section; {advice}");
            self.error(property.start(), message);
        }
    }

    fn misspelt(&mut self, property: &ObjectProp, section: &Value, key: &str) {
        let name = excerpt(property.name.as_str());
        let siblings = section["properties"].as_object().into_iter();
        let siblings = siblings.flat_map(Map::keys).map(String::as_str);
        let advice = || {
            let nearest = nearest_key(&name, section);
            nearest.map_or_else(String::new, |name| format!("; did you mean {name}?"))
        };
        if !key.starts_with("app.")
            && protection::is_suggested_by(key, is_switched_off(&property.value), siblings)
        {
            if self.draft.errors.len() < MAX_MESSAGES {
                let why = "looks like a protection, and would protect nothing";
                self.error(
                    property.start(),
                    format_args!("unknown key {key} {why}{}", advice()),
                );
            }
        } else if self.draft.warnings.len() < MAX_MESSAGES {
            let place = self.text.place(property.start());
            (self.draft.warnings)
                .push(format!("{place}: unknown key {key} is ignored{}", advice()));
        }
    }

    fn error(&mut self, offset: usize, message: Arguments) {
        if self.draft.errors.len() < MAX_MESSAGES {
            self.draft
                .errors
                .push(format!("{}: {message}", self.text.place(offset)));
        }
    }
}

/// For the application's types that the schema does not spell out. serde judges those.
fn as_written(node: &ast::Value) -> Value {
    match node {
        ast::Value::Object(object) => {
            let members = object.properties.iter();
            members
                .map(|it| (it.name.as_str(), as_written(&it.value)))
                .collect()
        }
        ast::Value::Array(list) => list.elements.iter().map(as_written).collect(),
        ast::Value::StringLit(string) => (*string.value).into(),
        ast::Value::NumberLit(number) => {
            number.value.parse().unwrap_or_else(|_| number.value.into())
        }
        ast::Value::BooleanLit(boolean) => boolean.value.into(),
        ast::Value::NullKeyword(_) => Value::Null,
    }
}

/// A section counts as on unless it is empty or says that it is off.
fn is_enabled(section: &ast::Value) -> bool {
    match section {
        ast::Value::Object(object) => match object.get("enabled") {
            Some(enabled) => is_enabled(&enabled.value),
            None => !object.properties.is_empty(),
        },
        ast::Value::Array(list) => !list.elements.is_empty(),
        ast::Value::BooleanLit(boolean) => boolean.value,
        ast::Value::StringLit(string) => scalar::boolean(&string.value) != Some(false),
        ast::Value::NumberLit(number) => number.value != "0",
        ast::Value::NullKeyword(_) => false,
    }
}

/// An empty list or object may well mean "nobody", so it is not off.
fn is_switched_off(value: &ast::Value) -> bool {
    match value {
        ast::Value::Object(object) => object
            .get("enabled")
            .is_some_and(|it| !is_enabled(&it.value)),
        ast::Value::Array(_) => false,
        _ => !is_enabled(value),
    }
}

/// The key of `section`, or of a section within it, that is most like `name`.
fn nearest_key(name: &str, section: &Value) -> Option<String> {
    const LEAST_LIKENESS: f64 = 0.4;
    let name = name.to_lowercase();
    let mut candidates = Vec::new();
    for (key, schema) in section["properties"].as_object()? {
        candidates.push(key.clone());
        let inner = schema["properties"]
            .as_object()
            .into_iter()
            .flat_map(Map::keys);
        candidates.extend(inner.map(|inner| join(key, inner)));
    }
    let likeness = |key: &str| {
        let contained = if key.contains(name.trim_end_matches('s')) {
            0.4
        } else {
            0.0
        };
        strsim::normalized_damerau_levenshtein(&name, key) + contained
    };
    let scored = candidates.into_iter().map(|key| (likeness(&key), key));
    let (score, key) = scored.max_by(|left, right| left.0.total_cmp(&right.0))?;
    (score >= LEAST_LIKENESS).then_some(key)
}

fn join(path: &str, name: &str) -> String {
    if path.is_empty() {
        name.to_owned()
    } else {
        format!("{path}.{name}")
    }
}
