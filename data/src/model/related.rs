//! A model's field for what it is related to.

use std::fmt;
use std::sync::{Arc, OnceLock};

use futures_util::lock::Mutex;
use serde::{Serialize, Serializer};

use super::Model;
use super::relation::{Found, Path};
use crate::error::{Error, Result};
use crate::{Database, Value};

/// What a [`Related`] can hold: a model, an `Option` of one, or a `Vec` of them.
pub trait Shape: Sized + 'static {
    /// The model.
    type Model: Model;

    /// What stands for no rows. None where one is needed.
    #[doc(hidden)]
    fn empty() -> Option<Self>;

    #[doc(hidden)]
    fn add(group: &mut Option<Self>, model: Self::Model);
}

impl<M: Model> Shape for M {
    type Model = M;

    fn empty() -> Option<Self> {
        None
    }

    fn add(group: &mut Option<Self>, model: M) {
        group.get_or_insert(model);
    }
}

impl<M: Model> Shape for Option<M> {
    type Model = M;

    fn empty() -> Option<Self> {
        Some(None)
    }

    fn add(group: &mut Option<Self>, model: M) {
        group.get_or_insert_default().get_or_insert(model);
    }
}

impl<M: Model> Shape for Vec<M> {
    type Model = M;

    fn empty() -> Option<Self> {
        Some(Vec::new())
    }

    fn add(group: &mut Option<Self>, model: M) {
        group.get_or_insert_default().push(model);
    }
}

/// One model's part of rows that were loaded together. They have one allocation between them.
pub(super) struct Share<T> {
    groups: Arc<[Option<T>]>,
    place: usize,
}

impl<T> Share<T> {
    #[inline]
    pub(super) fn new(groups: &Arc<[Option<T>]>, place: usize) -> Option<Self> {
        groups[place].as_ref().map(|_| Self {
            groups: groups.clone(),
            place,
        })
    }
}

impl<T> Clone for Share<T> {
    fn clone(&self) -> Self {
        Self {
            groups: self.groups.clone(),
            place: self.place,
        }
    }
}

/// A relation's rows, once they are loaded. Until then, to read or serialise it is an error.
///
/// A new model has `Related::default()`. Saving a model never saves its relations.
pub struct Related<T> {
    pub(super) loaded: OnceLock<Share<T>>,
    /// Those that came from the same query, and its place among them.
    pub(super) origin: Option<(Arc<Siblings<T>>, usize)>,
}

pub(super) struct Siblings<T> {
    pub(super) path: Path,
    pub(super) keys: Vec<Value>,
    pub(super) found: Mutex<Option<Found<T>>>,
}

impl<T> Related<T> {
    fn rows(&self) -> Option<&T> {
        self.loaded
            .get()
            .and_then(|it| it.groups[it.place].as_ref())
    }

    /// The rows, or an error if they have not been loaded.
    pub fn get(&self) -> Result<&T> {
        self.rows().ok_or_else(|| {
            let name = self
                .origin
                .as_ref()
                .map_or(std::any::type_name::<T>(), |it| it.0.path.name);
            Error::misuse(format_args!("the relation {name} has not been loaded"))
        })
    }

    /// For `#[serde(skip_serializing_if = "Related::is_unloaded")]`.
    pub fn is_unloaded(&self) -> bool {
        self.loaded.get().is_none()
    }
}

impl<T: Shape> Related<T> {
    /// The rows. The first use fetches them for all the models that came with this one, by the keys
    /// that those had then.
    pub async fn load(&self, db: &Database) -> Result<&T> {
        if let Some((siblings, place)) = self.origin.as_ref().filter(|_| self.is_unloaded()) {
            let mut cache = siblings.found.lock().await;
            let found = match cache.take() {
                Some(found) => found,
                None => {
                    siblings
                        .path
                        .fetch(siblings.keys.iter().cloned(), &[], &[], db)
                        .await?
                }
            };
            _ = self
                .loaded
                .set(cache.insert(found).share(*place, &siblings.path)?);
        }
        self.get()
    }
}

impl<T> Default for Related<T> {
    fn default() -> Self {
        Self {
            loaded: OnceLock::new(),
            origin: None,
        }
    }
}

impl<T> From<T> for Related<T> {
    fn from(rows: T) -> Self {
        Self {
            loaded: Share {
                groups: Arc::new([Some(rows)]),
                place: 0,
            }
            .into(),
            origin: None,
        }
    }
}

impl<T> Clone for Related<T> {
    fn clone(&self) -> Self {
        Self {
            loaded: self.loaded.clone(),
            origin: self.origin.clone(),
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Related<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rows() {
            Some(rows) => rows.fmt(f),
            None => f.write_str("(not loaded)"),
        }
    }
}

impl<T: Serialize> Serialize for Related<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.get()
            .map_err(serde::ser::Error::custom)?
            .serialize(serializer)
    }
}
