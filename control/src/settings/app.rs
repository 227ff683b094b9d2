//! The application's own settings: the `app` section, and the variables that override it.

use std::any::{Any, type_name};
use std::sync::{Arc, PoisonError, RwLock};

use reactor_server::Error;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::schema::{self, allows_type, without_null};
use super::{Draft, MAX_MESSAGES, secret};
use crate::failure::{Failure, Result, fail};
use crate::product;

pub(super) const SECTION: &str = "app";

/// The application's settings, of whatever type they are.
pub(crate) type Typed = Arc<dyn Any + Send + Sync>;

static CURRENT: RwLock<Option<Result<Typed>>> = RwLock::new(None);

/// The settings that [`Application::settings`](crate::Application::settings) declared, as of the
/// last reload.
///
/// ```no_run
/// # #[derive(serde::Deserialize, schemars::JsonSchema)]
/// # struct Settings { greeting: String }
/// async fn greet(_: reactor_server::Request) -> reactor_server::Result<String> {
///     Ok(reactor_control::settings::<Settings>()?.greeting.clone())
/// }
/// ```
///
/// It works on any thread: in handlers, jobs, hooks and commands, and while the routes are built.
/// In a command of your own the error is what is wrong with the config, so one that does not ask
/// needs no secrets.
pub fn settings<S: Send + Sync + 'static>() -> reactor_server::Result<Arc<S>> {
    let undeclared = || {
        Error::internal(format!(
            "the application has no settings {}",
            type_name::<S>()
        ))
    };
    match CURRENT
        .read()
        .unwrap_or_else(PoisonError::into_inner)
        .clone()
    {
        Some(Ok(typed)) => typed.downcast().map_err(|_| undeclared()),
        Some(Err(failure)) => Err(Error::internal(failure.0)),
        None => Err(undeclared()),
    }
}

/// Sets what [`settings`] gives.
pub(crate) fn publish(loaded: Option<Result<Typed>>) {
    *CURRENT.write().unwrap_or_else(PoisonError::into_inner) = loaded;
}

/// What an application has declared of its settings.
#[derive(Clone, Debug)]
pub(crate) struct Declared {
    /// Of the whole file, with the application's section in it.
    pub(crate) root: Value,
    /// Further variables, each with its key below `app`.
    pub(crate) aliases: Vec<(String, String)>,
    read: fn(&Value) -> Result<Typed, serde_path_to_error::Error<serde_json::Error>>,
}

impl Declared {
    pub(crate) fn of<S: DeserializeOwned + JsonSchema + Send + Sync + 'static>() -> Self {
        let (mut root, mut own) = (schema::root().clone(), schema::of_type::<S>());
        // A type that holds itself refers to the root, or to definitions there.
        if let Some(own) = own.as_object_mut() {
            own.shift_remove("$schema");
            own.shift_remove("title");
            if let Some(definitions) = own.shift_remove("definitions") {
                root["definitions"] = definitions;
            }
        }
        root["properties"][SECTION] = own;
        repoint(&mut root);
        Self {
            root,
            aliases: Vec::new(),
            read: |value| Ok(Arc::new(serde_path_to_error::deserialize::<_, S>(value)?)),
        }
    }

    /// The schema of a key below `app`.
    pub(crate) fn setting(&self, key: &str) -> Result<&Value> {
        let known = |schema, name| without_null(schema)["properties"].get(name);
        match key
            .split('.')
            .try_fold(&self.root["properties"][SECTION], known)
        {
            Some(schema) => Ok(schema),
            None => fail!("the application's settings have no key {key:?}"),
        }
    }

    /// Each variable and its key in the file. Of two for one key, the later wins.
    pub(crate) fn variables(&self) -> Vec<(String, String)> {
        let aliases = self.aliases.iter();
        let mut all: Vec<_> = aliases
            .map(|(name, key)| (name.clone(), format!("{SECTION}.{key}")))
            .collect();
        for key in leaves(SECTION, &self.root["properties"][SECTION]) {
            all.push((prefix() + &variable_name(&key[SECTION.len() + 1..]), key));
        }
        all
    }

    /// Checks what could not be checked before every layer was in, and builds the type.
    pub(super) fn finish(&self, draft: &mut Draft) -> Option<Typed> {
        let section = &self.root["properties"][SECTION];
        if draft.value[SECTION].is_null() {
            draft.value[SECTION] = json!({});
        }
        let (mut missing, variables) = (Vec::new(), self.variables());
        find_missing(SECTION, &draft.value[SECTION], section, &mut missing);
        for key in missing.iter().take(MAX_MESSAGES) {
            let variable = variables.iter().find(|(_, other)| other == key);
            let or = variable
                .map(|(name, _)| format!(" or as {name}"))
                .unwrap_or_default();
            let place = draft.place_of(key);
            (draft.errors).push(format!(
                "{place}{key} is missing; set it in the config file{or}"
            ));
        }
        if !missing.is_empty() {
            return None;
        }
        let read = (self.read)(&draft.value[SECTION]).map_err(|error| {
            let key = format!("{SECTION}.{}", error.path());
            let key = key.trim_end_matches('.');
            let written = draft
                .value_of(key)
                .map(Value::to_string)
                .unwrap_or_default();
            let schema = schema::along(&self.root, key);
            let place = draft.place_of(key);
            // serde quotes the value in its own words.
            match secret::may_be_quoted(key, schema, &written)
                || error.inner().to_string().starts_with("missing field")
            {
                true => format!(
                    "{place}{key} is invalid: {}",
                    super::excerpt(&error.inner().to_string())
                ),
                false => format!(
                    "{place}{key} is invalid; since it may hold a secret, the cause is not shown"
                ),
            }
        });
        read.map_err(|error| draft.errors.push(error)).ok()
    }

    /// The section as `config` prints it: with its defaults, and without its secrets.
    pub(super) fn shown(&self, draft: &Draft) -> Value {
        let (mut value, schema) = (
            draft.value[SECTION].clone(),
            &self.root["properties"][SECTION],
        );
        fill_defaults(&mut value, schema);
        secret::hide(SECTION, &mut value, schema);
        value
    }

    pub(crate) fn check_aliases(&self) -> Result<(), Failure> {
        self.aliases
            .iter()
            .try_for_each(|(_, key)| self.setting(key).map(drop))
    }
}

/// What the application's variables begin with.
pub(super) fn prefix() -> String {
    variable_name(product::own_name().unwrap_or(SECTION)) + "_"
}

/// `MAIL_FROM_NAME` for `mail.from_name`, `mail.from-name` or `mail.fromName`.
fn variable_name(key: &str) -> String {
    let mut name = String::new();
    for (previous, character) in " ".chars().chain(key.chars()).zip(key.chars()) {
        if previous.is_ascii_lowercase() && character.is_ascii_uppercase() {
            name.push('_');
        }
        name.push(if character.is_alphanumeric() {
            character.to_ascii_uppercase()
        } else {
            '_'
        });
    }
    name
}

pub(super) fn is_within(key: &str) -> bool {
    key.split(['.', '[']).next() == Some(SECTION)
}

fn repoint(schema: &mut Value) {
    if schema.get("$ref").is_some_and(|target| target == "#") {
        schema["$ref"] = format!("#/properties/{SECTION}").into();
    }
    match schema {
        Value::Object(object) => object.values_mut().for_each(repoint),
        Value::Array(list) => list.iter_mut().for_each(repoint),
        _ => {}
    }
}

fn members(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    without_null(schema)["properties"]
        .as_object()
        .into_iter()
        .flatten()
}

fn leaves(key: &str, schema: &Value) -> Vec<String> {
    let inner = members(schema).filter(|(name, _)| !name.contains('.'));
    let keys = inner.flat_map(|(name, schema)| match members(schema).next() {
        Some(_) => leaves(&format!("{key}.{name}"), schema),
        None => vec![format!("{key}.{name}")],
    });
    keys.collect()
}

/// A section that is missing is named by the keys that it needs.
fn find_missing(key: &str, value: &Value, schema: &Value, missing: &mut Vec<String>) {
    let required = &without_null(schema)["required"];
    for (name, inner) in members(schema) {
        let (key, before) = (format!("{key}.{name}"), missing.len());
        let is_required = required
            .as_array()
            .is_some_and(|all| all.contains(&json!(name)));
        let is_lacking = is_required && value.get(name).is_none();
        if is_lacking || value[name].is_object() {
            find_missing(&key, &value[name], inner, missing);
        }
        if is_lacking && missing.len() == before {
            missing.push(key);
        }
    }
}

fn fill_defaults(value: &mut Value, schema: &Value) {
    let Some(object) = value.as_object_mut() else {
        return;
    };
    for (name, inner) in members(schema) {
        let is_section = inner["properties"].is_object() && !allows_type(inner, "null");
        let default = inner
            .get("default")
            .cloned()
            .or(is_section.then(|| json!({})));
        if let Some(default) = default {
            object.entry(name).or_insert(default);
        }
        object
            .get_mut(name)
            .into_iter()
            .for_each(|value| fill_defaults(value, inner));
    }
}
