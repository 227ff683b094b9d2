//! The sections that an application and its libraries declare, and the variables that override them.

use std::any::{Any, TypeId, type_name};
use std::cell::RefCell;
use std::sync::{Arc, PoisonError, RwLock};

use reactor_server::Error;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::schema::{self, allows_type, without_null};
use super::{Draft, MAX_MESSAGES, secret};
use crate::failure::{Failure, Result, fail};
use crate::product;

pub(crate) const SECTION: &str = "app";

/// Each section's type, and its value or what is wrong with it.
pub(crate) type Loaded = Vec<(TypeId, Result<Typed>)>;

type Typed = Arc<dyn Any + Send + Sync>;

static CURRENT: RwLock<Result<Loaded>> = RwLock::new(Ok(Vec::new()));

thread_local! {
    /// A test's, which come before the process's.
    static OWN: RefCell<Option<Result<Loaded>>> = const { RefCell::new(None) };
}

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
    let own = OWN.try_with(|own| own.borrow().as_ref().map(find));
    (own.ok().flatten())
        .unwrap_or_else(|| find(&CURRENT.read().unwrap_or_else(PoisonError::into_inner)))
}

fn find<S: Send + Sync + 'static>(current: &Result<Loaded>) -> reactor_server::Result<Arc<S>> {
    let undeclared = || {
        Error::internal(format!(
            "the application has no settings {}",
            type_name::<S>()
        ))
    };
    let found = current.as_ref().and_then(|all| {
        let found = all.iter().find(|(id, _)| *id == TypeId::of::<S>());
        found.map(|(_, typed)| typed.as_ref()).transpose()
    });
    let found = found.map_err(|failure| Error::internal(&*failure.0))?;
    (found.and_then(|typed| typed.clone().downcast().ok())).ok_or_else(undeclared)
}

/// Sets what [`settings`] gives.
pub(crate) fn publish(loaded: Result<Loaded>) {
    *CURRENT.write().unwrap_or_else(PoisonError::into_inner) = loaded;
}

pub(super) fn publish_here(loaded: Loaded) {
    if !loaded.is_empty() {
        publish(Ok(loaded.clone()));
    }
    OWN.set(Some(Ok(loaded)));
}

/// What an application and its libraries have declared of their settings.
#[derive(Clone, Debug)]
pub(crate) struct Declared {
    /// Of the whole file, with these sections in it.
    pub(crate) root: Value,
    /// Variables that have names of their own, each with its key in the file.
    aliases: Vec<(String, String)>,
    sections: Vec<Section>,
}

#[derive(Clone, Debug)]
struct Section {
    name: String,
    type_id: TypeId,
    read: fn(&Value) -> Result<Typed, serde_path_to_error::Error<serde_json::Error>>,
}

impl Default for Declared {
    fn default() -> Self {
        Self {
            root: schema::root().clone(),
            aliases: Vec::new(),
            sections: Vec::new(),
        }
    }
}

impl Declared {
    pub(crate) fn add<S: DeserializeOwned + JsonSchema + Send + Sync + 'static>(
        &mut self,
        name: &str,
    ) {
        let mut own = schema::of_type::<S>();
        // A type that holds itself refers to the root, or to definitions there.
        repoint(&mut own, name);
        if let Some(own) = own.as_object_mut() {
            own.shift_remove("$schema");
            own.shift_remove("title");
            if let Some(Value::Object(definitions)) = own.shift_remove("definitions") {
                for (name, definition) in definitions {
                    self.root["definitions"][name] = definition;
                }
            }
        }
        self.root["properties"][name] = own;
        self.sections.retain(|other| other.name != name);
        self.sections.push(Section {
            name: name.into(),
            type_id: TypeId::of::<S>(),
            read: |value| Ok(Arc::new(serde_path_to_error::deserialize::<_, S>(value)?)),
        });
    }

    pub(crate) fn add_variable(&mut self, variable: &str, section: &str, key: &str) {
        self.aliases
            .push((variable.into(), format!("{section}.{key}")));
    }

    /// The sections that a reload does not change: all but the application's own.
    pub(super) fn fixed(&self) -> impl Iterator<Item = &str> {
        self.sections
            .iter()
            .map(|it| &*it.name)
            .filter(|name| *name != SECTION)
    }

    /// The schema of a key such as `app.mail.host`.
    pub(crate) fn setting(&self, key: &str) -> Result<&Value> {
        let known = |schema, name| without_null(schema)["properties"].get(name);
        match key.split('.').try_fold(&self.root, known) {
            Some(schema) => Ok(schema),
            None => fail!("an option or a variable sets {key}, which is not among the settings"),
        }
    }

    /// Each variable and its key in the file. Of two for one key, the later wins.
    pub(crate) fn variables(&self) -> Vec<(String, String)> {
        let mut all = self.aliases.clone();
        for key in leaves(SECTION, &self.root["properties"][SECTION]) {
            all.push((prefix() + &variable_name(&key[SECTION.len() + 1..]), key));
        }
        all
    }

    /// Checks what could not be checked before every layer was in, and builds the types.
    pub(super) fn finish(&self, draft: &Draft) -> Loaded {
        let finish = |section: &Section| (section.type_id, self.finish_one(section, draft));
        self.sections.iter().map(finish).collect()
    }

    fn finish_one(&self, Section { name, read, .. }: &Section, draft: &Draft) -> Result<Typed> {
        let value = draft.value.get(name).cloned().unwrap_or(json!({}));
        let (mut missing, variables) = (Vec::new(), self.variables());
        find_missing(name, &value, &self.root["properties"][name], &mut missing);
        let explain = |key: &String| {
            let variable = variables.iter().find(|(_, other)| other == key);
            let or = variable
                .map(|(name, _)| format!(" or as {name}"))
                .unwrap_or_default();
            format!(
                "{}{key} is missing; set it in the config file{or}",
                draft.place_of(key)
            )
        };
        if !missing.is_empty() {
            fail!(
                "{}",
                Vec::from_iter(missing.iter().take(MAX_MESSAGES).map(explain)).join("\n")
            );
        }
        read(&value).map_err(|error| {
            let (key, cause) = (format!("{name}.{}", error.path()), error.inner().to_string());
            let key = key.trim_end_matches('.');
            let written = draft.value_of(key).map(Value::to_string).unwrap_or_default();
            let (schema, place) = (schema::along(&self.root, key), draft.place_of(key));
            // serde quotes the value in its own words.
            let is_indirect = draft.references.keys().any(|it| it.starts_with(key) || key.starts_with(it));
            Failure(match secret::may_be_quoted(key, schema, &written) && !is_indirect || cause.starts_with("missing field") {
                true => format!("{place}{key} is invalid: {}", super::excerpt(&cause)),
                false => format!("{place}{key} is invalid; since it may hold a secret, the cause is not shown"),
            })
        })
    }

    /// Adds the sections as `config` prints them: with their defaults, and without their secrets.
    pub(super) fn show(&self, draft: &Draft, all: &mut Value) {
        for Section { name, .. } in &self.sections {
            all[name] = draft.value.get(name).cloned().unwrap_or(json!({}));
            fill_defaults(&mut all[name], &self.root["properties"][name]);
            secret::hide(SECTION, &mut all[name], &self.root["properties"][name]);
        }
    }

    pub(crate) fn check(&self) -> Result {
        if let Some(taken) = self.sections.iter().find(|it| !is_declared(&it.name)) {
            fail!("the section {:?} is the server's own", taken.name);
        }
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

/// Whether `key` is in a section that is not the server's own.
pub(super) fn is_declared(key: &str) -> bool {
    let section = key.split(['.', '[']).next().unwrap_or_default();
    !section.is_empty() && schema::root()["properties"].get(section).is_none()
}

fn repoint(schema: &mut Value, section: &str) {
    if schema.get("$ref").is_some_and(|target| target == "#") {
        schema["$ref"] = format!("#/properties/{section}").into();
    }
    match schema {
        Value::Object(object) => object.values_mut().for_each(|it| repoint(it, section)),
        Value::Array(list) => list.iter_mut().for_each(|it| repoint(it, section)),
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
