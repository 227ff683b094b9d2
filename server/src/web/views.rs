//! HTML templates.

use std::cell::RefCell;
use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};

use minijinja::value::{Rest, Serde};
use minijinja::{AutoEscape, Environment, ErrorKind, Value};
use serde::Serialize;

use super::lazy::Lazy;
use super::start_dir;
use crate::config::Config;
use crate::http::{Error, Request, Response, Result};
use crate::io::blocking;
use crate::router::Router;

/// Ends the walk of a folder whose symbolic links form a loop.
const MAX_DEPTH: usize = 16;

type Templates = Environment<'static>;

/// Templates in the Jinja language, as [minijinja](https://docs.rs/minijinja) has it. Needs the
/// feature `views`.
///
/// ```no_run
/// use reactor_server::{Request, Response, Result, Router, Views};
///
/// async fn home(request: Request) -> Result<Response> {
///     request.view("home.html", &serde_json::json!({"name": "<Ada>"})).await
/// }
///
/// let router = Router::new().views(Views::new().dir("/srv/app/views")).get("/", home);
/// ```
///
/// Every value is escaped as HTML, whatever the template is called, unless it is marked `|safe`.
#[must_use]
pub struct Views {
    base: Templates,
    sources: Vec<(String, String)>,
    dir: Option<PathBuf>,
    current: RefCell<Option<Rc<Edition>>>,
}

/// The templates as they were read under one config.
struct Edition {
    config: Weak<Config>,
    templates: Lazy<Rc<Templates>>,
    previous: Option<Rc<Templates>>,
}

impl Views {
    /// No templates.
    pub fn new() -> Self {
        let mut base = Environment::new();
        base.set_auto_escape_callback(|_| AutoEscape::Html);
        Self {
            base,
            sources: Vec::new(),
            dir: None,
            current: RefCell::new(None),
        }
    }

    /// Reads the files below `dir`, other than dotfiles and what is not UTF-8, named by their paths
    /// within it. They are read on first use, and again after each reload; if one is then invalid,
    /// that is logged and the old ones stay. A file replaces a [`template`](Self::template).
    pub fn dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.dir = Some(start_dir::resolve(dir.into()));
        self
    }

    /// Adds one template, such as from `include_str!`.
    pub fn template(mut self, name: impl Into<String>, source: impl Into<String>) -> Self {
        self.sources.push((name.into(), source.into()));
        self
    }

    /// Gives every template a variable.
    pub fn global(mut self, name: impl Into<String>, value: impl Serialize) -> Self {
        self.base.add_global(name.into(), Value::from(Serde(value)));
        self
    }

    /// Adds a filter. It gets the filtered value and then its arguments; its result is escaped.
    pub fn filter<F>(mut self, name: impl Into<String>, filter: F) -> Self
    where
        F: Fn(&serde_json::Value, &[serde_json::Value]) -> Result<serde_json::Value>,
        F: Send + Sync + 'static,
    {
        let call = move |value: Value, arguments: Rest<Value>| {
            let arguments: Result<Vec<_>, _> = arguments.iter().map(serde_json::to_value).collect();
            filter(&serde_json::to_value(value)?, &arguments?)
        };
        self.base
            .add_filter(name.into(), move |value: Value, arguments: Rest<Value>| {
                let failed = |cause: Error| {
                    minijinja::Error::new(ErrorKind::InvalidOperation, cause.to_string())
                };
                call(value, arguments)
                    .map(|it| Value::from(Serde(it)))
                    .map_err(failed)
            });
        self
    }

    /// Each reload makes a new `Config`. The weak reference keeps its address from being reused.
    fn edition(&self, config: Weak<Config>) -> Rc<Edition> {
        let mut current = self.current.borrow_mut();
        let previous = match &*current {
            Some(edition) if edition.config.ptr_eq(&config) => return edition.clone(),
            Some(edition) => edition
                .templates
                .get()
                .or(edition.previous.as_ref())
                .cloned(),
            None => None,
        };
        let templates = Lazy::new();
        current
            .insert(Rc::new(Edition {
                config,
                templates,
                previous,
            }))
            .clone()
    }

    async fn load(&self, previous: Option<&Rc<Templates>>) -> Result<Rc<Templates>> {
        let (base, sources, dir) = (self.base.clone(), self.sources.clone(), self.dir.clone());
        match (
            blocking(move || compile(base, sources, dir)).await?,
            previous,
        ) {
            (Ok(templates), _) => Ok(Rc::new(templates)),
            (Err(cause), Some(previous)) => {
                tracing::error!("the views stay as they were: {cause}");
                Ok(previous.clone())
            }
            (Err(cause), None) => Err(Error::internal(cause)),
        }
    }
}

impl Default for Views {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Views {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Views")
            .field("dir", &self.dir)
            .finish_non_exhaustive()
    }
}

impl Router {
    /// Gives these routes their templates. Needs the feature `views`.
    pub fn views(self, views: Views) -> Self {
        self.state(views)
    }
}

impl Request {
    /// A 200 with the template `name` as HTML. `context` is a struct or a map of its variables.
    /// Needs the feature `views`.
    pub async fn view<T: Serialize + ?Sized>(&self, name: &str, context: &T) -> Result<Response> {
        self.render(name, context).await.map(Response::html)
    }

    /// The same as text, for an email or a fragment. Needs the feature `views`.
    pub async fn render<T: Serialize + ?Sized>(&self, name: &str, context: &T) -> Result<String> {
        let views = self.state::<Views>()?;
        let config = self.state::<Config>();
        let edition = views.edition(config.as_ref().map(Rc::downgrade).unwrap_or_default());
        let load = async || views.load(edition.previous.as_ref()).await;
        let templates = edition.templates.get_or_build(load).await?;
        Ok(templates.get_template(name)?.render(Serde(context))?)
    }
}

fn compile(
    mut templates: Templates,
    mut sources: Vec<(String, String)>,
    dir: Option<PathBuf>,
) -> Result<Templates, String> {
    if let Some(dir) = dir {
        let read = read_below(&dir, Path::new(""), &mut sources);
        read.map_err(|cause| format!("cannot read the views in {}: {cause}", dir.display()))?;
    }
    for (name, source) in sources {
        templates
            .add_template_owned(name, source)
            .map_err(|cause| cause.to_string())?;
    }
    Ok(templates)
}

fn read_below(root: &Path, below: &Path, into: &mut Vec<(String, String)>) -> std::io::Result<()> {
    for entry in fs::read_dir(root.join(below))? {
        let file_name = entry?.file_name();
        let name = below.join(&file_name);
        let path = root.join(&name);
        // Editors keep their swap files and backups under such names.
        if let [b'.' | b'#', ..] | [.., b'~'] = file_name.as_encoded_bytes() {
            continue;
        }
        if path.is_dir() && name.components().count() < MAX_DEPTH {
            read_below(root, &name, into)?;
        } else if path.is_file() {
            match String::from_utf8(fs::read(&path)?) {
                Ok(source) => {
                    let source = source.trim_start_matches('\u{feff}').into();
                    into.push((name.to_string_lossy().into(), source));
                }
                Err(_) => tracing::warn!("{} is not UTF-8, so it is no view", path.display()),
            }
        }
    }
    Ok(())
}
