//! Data that is kept on the server between one browser's requests.
//!
//! ```no_run
//! use reactor_server::session::{FileStore, Sessions};
//! use reactor_server::{Request, Result, Router};
//!
//! async fn visit(request: Request) -> Result<String> {
//!     let session = request.session().await?;
//!     let visits = session.get::<u64>("visits")?.unwrap_or(0) + 1;
//!     session.insert("visits", visits)?;
//!     Ok(format!("visit {visits}"))
//! }
//!
//! let sessions = Sessions::new(FileStore::new("/var/lib/app/sessions"));
//! let router = Router::new().wrap(sessions).get("/", visit);
//! ```
//!
//! A session is loaded when a handler first asks for it, and saved before the response is sent.
//! Until something is put in it, nothing is stored and no cookie is set. A store that fails gives
//! 503, so that an outage never looks like a logout.

mod files;
mod middleware;
mod record;
mod redis;
mod store;
mod turns;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::files::FileStore;
pub use self::middleware::Sessions;
use self::record::Record;
pub use self::redis::RedisStore;
pub use self::store::Store;
use super::auth::Identity;
use crate::http::{Error, Result};

/// One browser's session, from [`Request::session`](crate::Request::session). Clones share it.
///
/// Requests that run at once each keep their changes, unless they change the same key; then the
/// last to finish wins. Changes made after the handler has returned are not saved.
#[derive(Clone)]
pub struct Session(Rc<RefCell<State>>);

#[derive(Clone)]
struct State {
    record: Record,
    /// Where the record came from, unless it is new.
    origin: Option<Origin>,
    changed: BTreeSet<String>,
    has_logged_in: bool,
    has_logged_out: bool,
}

#[derive(Clone)]
struct Origin {
    key: String,
    bytes: Vec<u8>,
}

impl Session {
    fn new(record: Record, origin: Option<Origin>) -> Self {
        Self(Rc::new(RefCell::new(State {
            record,
            origin,
            changed: BTreeSet::new(),
            has_logged_in: false,
            has_logged_out: false,
        })))
    }

    /// The value of `key`. One that is not a `T` is an error.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self
            .0
            .borrow()
            .record
            .data
            .get(key)
            .map(T::deserialize)
            .transpose();
        value.map_err(|cause| {
            Error::internal(format!("the session's {key:?} does not fit: {cause}"))
        })
    }

    /// Sets `key`. The value is stored as JSON.
    pub fn insert(&self, key: &str, value: impl Serialize) -> Result<()> {
        let value = serde_json::to_value(value)?;
        let state = &mut *self.0.borrow_mut();
        if state.record.data.get(key) != Some(&value) {
            state.record.data.insert(key.into(), value);
            state.changed.insert(key.into());
        }
        Ok(())
    }

    /// Removes `key`.
    pub fn remove(&self, key: &str) {
        let state = &mut *self.0.borrow_mut();
        if state.record.data.remove(key).is_some() {
            state.changed.insert(key.into());
        }
    }

    /// Removes `key` and gives its value, as for a message that is shown once.
    pub fn take<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.get(key);
        self.remove(key);
        value
    }

    /// Who has logged in.
    pub fn identity(&self) -> Option<Identity> {
        self.0.borrow().record.identity.clone()
    }

    /// Records who this is, under a new id, so that whoever knew the old id gains nothing. The
    /// values stay, unless someone else was logged in. Call it again when privileges change.
    pub fn login(&self, identity: Identity) {
        if self.identity().is_some_and(|old| old.id() != identity.id()) {
            self.logout();
        }
        let state = &mut *self.0.borrow_mut();
        state.record.identity = Some(identity);
        state.has_logged_in = true;
    }

    /// Ends the session, in the store and in the browser. Whatever is inserted next begins another.
    pub fn logout(&self) {
        let state = &mut *self.0.borrow_mut();
        state.record = Record::default();
        state.has_logged_out = true;
    }
}

impl State {
    fn needs_new_id(&self) -> bool {
        self.has_logged_in || self.has_logged_out
    }
}

/// Shows nothing of the content, which is private.
impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}
