//! The layers of a config as they are merged, with where each value came from.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use reactor_server::config::{Config, Route};
use serde_json::{Value, json};

use super::{Declared, MAX_MESSAGES, Settings, Text, app, excerpt};
use crate::failure::{Failure, Result, fail};

/// Where a value was written.
#[derive(Clone, Debug)]
pub(super) enum Origin {
    /// In the text with this number, at this byte.
    File(usize, usize),
    /// In this variable or flag.
    Named(String),
}

/// The layers merged so far, and what was wrong with them.
#[derive(Debug, Default)]
pub(super) struct Draft {
    /// The config file, and those that it includes.
    pub(super) texts: Vec<Text>,
    pub(super) inputs: Vec<PathBuf>,
    /// By key path: the `{"env": …}` or `{"file": …}` that a value came from.
    pub(super) references: HashMap<String, Value>,
    pub(super) declared: Option<Arc<Declared>>,
    pub(super) value: Value,
    /// By key path, such as `routes[2].respond.status`.
    pub(super) origins: HashMap<String, Origin>,
    pub(super) errors: Vec<String>,
    pub(super) warnings: Vec<String>,
}

impl Draft {
    pub(super) fn set(&mut self, key: &str, value: Value, origin: &str) {
        let step = |section, name| {
            let section: &mut Value = section;
            if !section.is_object() {
                *section = json!({});
            }
            &mut section[name]
        };
        *key.split('.').fold(&mut self.value, step) = value;
        // What the file had within it is gone.
        let is_inside = |other: &str| {
            other
                .strip_prefix(key)
                .is_some_and(|it| it.starts_with(['.', '[']))
        };
        self.origins.retain(|other, _| !is_inside(other));
        self.references
            .retain(|other, _| other != key && !is_inside(other));
        self.origins
            .insert(key.to_owned(), Origin::Named(origin.into()));
    }

    /// A developer's run of a real site's config must not order its certificates, or need its keys.
    pub(super) fn use_self_signed(&mut self) {
        const FLAG: &str = "--self-signed";
        let listeners = self.value["listeners"].as_array().into_iter().flatten();
        if !listeners.into_iter().any(|it| it["tls"] == true) {
            self.set("tls.enabled", json!(true), FLAG);
        }
        let values = [
            ("tls.self_signed", json!(true)),
            ("tls.cert_file", json!("")),
            ("tls.key_file", json!("")),
            ("tls.certificates", json!([])),
            ("acme", Value::Null),
        ];
        values
            .into_iter()
            .for_each(|(key, value)| self.set(key, value, FLAG));
    }

    pub(super) fn add_route(&mut self, route: &Route, origin: &str) {
        let mut routes = self.value["routes"].as_array().cloned().unwrap_or_default();
        self.origins.insert(
            format!("routes[{}]", routes.len()),
            Origin::Named(origin.into()),
        );
        routes.push(json!(route));
        self.value["routes"] = routes.into();
    }

    pub(super) fn finish(mut self, is_lenient: bool) -> Result<Settings> {
        if self.value.is_null() {
            self.value = json!({});
        }
        self.stop_at_errors()?;
        let config: Config = serde_path_to_error::deserialize(&self.value)
            .map_err(|error| Failure(self.describe(&error.path().to_string(), error.inner())))?;
        for problem in config.problems().iter().take(MAX_MESSAGES) {
            self.errors
                .push(self.describe(&problem.key, &problem.message));
        }
        let app: app::Loaded = self
            .declared
            .iter()
            .flat_map(|it| it.finish(&self))
            .collect();
        let failures = app.iter().filter_map(|(_, typed)| typed.as_ref().err());
        self.errors
            .extend(failures.filter(|_| !is_lenient).map(|it| it.0.clone()));
        self.stop_at_errors()?;
        Ok(Settings {
            config,
            app,
            warnings: std::mem::take(&mut self.warnings),
            draft: self,
        })
    }

    /// Warnings come along, since a misspelt key is often the cause of an error.
    pub(super) fn stop_at_errors(&self) -> Result {
        if !self.errors.is_empty() {
            fail!(
                "{}",
                [&self.errors[..], &self.warnings[..]].concat().join("\n")
            );
        }
        Ok(())
    }

    /// "place: key is value, but must be ...".
    pub(super) fn describe(&self, key: &str, rule: impl Display) -> String {
        let place = self.place_of(key);
        let mut holders = self.references.iter().filter(|it| {
            key.strip_prefix(it.0)
                .is_some_and(|it| it.is_empty() || it.starts_with('['))
        });
        if let Some((_, reference)) = holders.next() {
            return format!("{place}{key} is from {reference}, but {rule}");
        }
        let is_shown = |value: &&Value| {
            !value.is_object()
                && !self
                    .references
                    .keys()
                    .any(|it| it.starts_with(&format!("{key}[")))
        };
        match self.value_of(key).filter(is_shown) {
            Some(value) => format!(
                "{place}{key} is {}, but {rule}",
                excerpt(&value.to_string())
            ),
            None => format!("{place}{key} {rule}"),
        }
    }

    pub(super) fn value_of(&self, key: &str) -> Option<&Value> {
        (self.value).pointer(&format!(
            "/{}",
            key.replace(['.', '['], "/").replace(']', "")
        ))
    }

    /// "file:line:column: " or "VARIABLE: " for the key, or else for the nearest section around it.
    pub(super) fn place_of(&self, mut key: &str) -> String {
        loop {
            match (self.origins.get(key), key.rfind(['.', '['])) {
                (Some(Origin::File(text, offset)), _) => {
                    return format!("{}: ", self.texts[*text].place(*offset));
                }
                (Some(Origin::Named(name)), _) => return format!("{name}: "),
                (None, Some(parent)) => key = &key[..parent],
                (None, None) => return String::new(),
            }
        }
    }
}
