//! Values that the file takes from elsewhere: `{"env": NAME}` and `{"file": PATH}`.

use std::collections::HashMap;
use std::path::PathBuf;

use jsonc_parser::ast;
use serde_json::Value;

use super::{Text, read_file};

/// Where they can come from.
#[derive(Debug, Default)]
pub(super) struct Sources {
    /// The process's, over those of `.env`.
    pub(super) variables: HashMap<String, String>,
    /// What relative paths start from.
    pub(super) base: PathBuf,
}

/// A value's place. `config` and errors show this, and never the value.
pub(super) struct Reference<'a> {
    kind: &'a str,
    name: &'a str,
}

impl<'a> Reference<'a> {
    pub(super) fn of(node: &'a ast::Value) -> Option<Self> {
        let [only] = &node.as_object()?.properties[..] else {
            return None;
        };
        let (kind, name) = (only.name.as_str(), &only.value.as_string_lit()?.value);
        ["env", "file"]
            .contains(&kind)
            .then_some(Self { kind, name })
    }

    pub(super) fn shown(&self) -> Value {
        [(self.kind, self.name)].into_iter().collect()
    }

    pub(super) fn file(&self, sources: &Sources) -> Option<PathBuf> {
        (self.kind == "file").then(|| sources.base.join(self.name))
    }

    /// A file's last line ends are not a part of its value.
    pub(super) fn read(&self, sources: &Sources) -> Result<String, String> {
        let Some(path) = self.file(sources) else {
            // An empty secret must not pass for one.
            let value = sources.variables.get(self.name).filter(|it| !it.is_empty());
            return value
                .cloned()
                .ok_or_else(|| format!("the variable {} is not set", super::excerpt(self.name)));
        };
        let text = read_file(&path)
            .and_then(|bytes| Text::decode(path, &bytes))
            .map_err(|it| it.0)?;
        Ok(text.content.trim_end_matches('\n').into())
    }
}

/// Puts each reference back in the place of its value. `key` is that of `value`.
pub(super) fn conceal(value: &mut Value, key: &str, references: &HashMap<String, Value>) {
    match (references.get(key), value) {
        _ if references.is_empty() => {}
        (Some(reference), value) => *value = reference.clone(),
        (_, Value::Object(members)) => {
            for (name, member) in members {
                let name = super::excerpt(name);
                conceal(
                    member,
                    &if key.is_empty() {
                        name
                    } else {
                        format!("{key}.{name}")
                    },
                    references,
                );
            }
        }
        (_, Value::Array(items)) => (items.iter_mut().zip(0..))
            .for_each(|(it, index)| conceal(it, &format!("{key}[{index}]"), references)),
        // A list of one host is printed as that host.
        (_, value) => references
            .get(&format!("{key}[0]"))
            .into_iter()
            .for_each(|it| *value = it.clone()),
    }
}
