//! Loads a request's session on first use, and saves it afterwards.

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use http::StatusCode;

use super::record::{self, Reading, Record, millis};
use super::store::{AnyStore, Call};
use super::turns::Turns;
use super::{FileStore, Origin, Session, State, Store};
use crate::http::{Error, Request, Response, Result};
use crate::io::timeout;
use crate::router::{Middleware, Next};
use crate::throttle::Throttle;
use crate::web::header::{Cookie, negotiate};
use crate::web::lazy::Lazy;
use crate::web::secret;

const ID_BYTES: usize = 32;
/// A session that is only read is written this often at most, to put off its expiry.
const TOUCH_INTERVAL: Duration = Duration::from_secs(60);

/// Middleware that gives requests a [`Session`].
///
/// ```
/// use std::time::Duration;
/// use reactor_server::Cookie;
/// use reactor_server::session::Sessions;
///
/// let sessions = Sessions::default()
///     .cookie(Cookie::new("__Host-session", ""))
///     .idle_timeout(Duration::from_mins(30));
/// ```
///
/// The default store is a [`FileStore`] in `sessions`, below the folder that the server started in.
#[derive(Clone)]
#[must_use]
pub struct Sessions(Rc<Settings>);

#[derive(Clone)]
struct Settings {
    store: Rc<dyn AnyStore>,
    cookie: Cookie,
    idle_timeout: Duration,
    lifetime: Duration,
    max_size: usize,
    store_timeout: Duration,
    turns: Rc<Turns>,
    warnings: Rc<Throttle>,
}

/// What the middleware leaves on a request.
struct Slot {
    settings: Rc<Settings>,
    session: Lazy<Session>,
}

impl Sessions {
    /// Sessions that are kept in `store`.
    pub fn new(store: impl Store) -> Self {
        Self(Rc::new(Settings {
            store: Rc::new(store),
            cookie: Cookie::new("session", ""),
            idle_timeout: Duration::from_hours(24),
            lifetime: Duration::from_hours(30 * 24),
            max_size: 64 * 1024,
            store_timeout: Duration::from_secs(5),
            turns: Rc::default(),
            warnings: Rc::default(),
        }))
    }

    /// The cookie's name and attributes; its value is ignored. The default is `session`, as
    /// [`Cookie::new`] makes it, so it ends with the browser unless it is given a `max_age`. It is
    /// Secure on HTTPS unless it says otherwise.
    pub fn cookie(mut self, cookie: Cookie) -> Self {
        Rc::make_mut(&mut self.0).cookie = cookie;
        self
    }

    /// Ends a session that no handler has asked for in this long: 24 hours.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        Rc::make_mut(&mut self.0).idle_timeout = timeout;
        self
    }

    /// Ends a session this long after it began or logged in, however busy it is: 30 days.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        Rc::make_mut(&mut self.0).lifetime = lifetime;
        self
    }

    /// The most bytes in a stored session: 64 KiB. A request that makes it larger gets 413, and
    /// its changes are not saved.
    pub fn max_size(mut self, bytes: usize) -> Self {
        Rc::make_mut(&mut self.0).max_size = bytes;
        self
    }

    /// How long loading or saving may take before the answer is 503: 5 seconds.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        Rc::make_mut(&mut self.0).store_timeout = timeout;
        self
    }
}

impl Default for Sessions {
    fn default() -> Self {
        Self::new(FileStore::new("sessions"))
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions")
            .field("cookie", &self.0.cookie)
            .finish_non_exhaustive()
    }
}

impl Middleware for Sessions {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        let settings = self.0.clone();
        let slot = Rc::new(Slot {
            settings,
            session: Lazy::new(),
        });
        let is_https = request.scheme() == "https";
        request.insert_extension(slot.clone());
        let mut response = next.run(request).await;
        let Some(session) = slot.session.get() else {
            return Ok(response);
        };
        // A shared cache must not show one user's page, or cookie, to another.
        negotiate::vary(response.headers_mut(), "Cookie");
        if !response.headers().contains("cache-control") {
            response = response.with_header("Cache-Control", "private");
        }
        if !self.0.needs_saving(&session.0.borrow()) {
            return Ok(response);
        }
        let state = session.0.borrow().clone();
        // Boxed, so that requests which never save do not carry the room for it.
        match Box::pin(self.0.save(state, is_https)).await? {
            Some(cookie) => response.with_cookie(cookie),
            None => Ok(response),
        }
    }
}

impl Request {
    /// The session, which the first call loads. It is empty if the browser has none, or one that
    /// has ended. A store that fails is a 503. The route must be inside [`Sessions`].
    pub async fn session(&self) -> Result<Session> {
        let slot = self.extension::<Rc<Slot>>();
        let slot = slot.ok_or_else(|| Error::internal("the route is not inside Sessions"))?;
        let load = async || {
            let id = self.cookie(slot.settings.cookie.name()).ok().flatten();
            // An id that the store lacks is never adopted, so nobody can choose another's.
            let found = match id.and_then(|id| secret::decode(&id)) {
                Some(id) => slot.settings.load(key_of(&id)).await?,
                None => None,
            };
            let (record, origin) = found.unzip();
            Ok(Session::new(record.unwrap_or_default(), origin))
        };
        slot.session.get_or_build(load).await.cloned()
    }
}

impl Settings {
    async fn load(&self, key: String) -> Result<Option<(Record, Origin)>> {
        let Some(bytes) = self.call(self.store.load(&key)).await? else {
            return Ok(None);
        };
        match Record::read(&bytes) {
            Reading::Live(record) if self.expiry(&record) > record::now() => {
                Ok(Some((record, Origin { key, bytes })))
            }
            Reading::Live(_) | Reading::Expired => Ok(None),
            Reading::Newer(version) => Err(unavailable(format!(
                "the session {key} has format version {version}, which needs a later release"
            ))),
            // It will never mend, so a 503 would lock its browser out for good.
            Reading::Damaged => {
                self.warn(format_args!(
                    "the session {key} is damaged, and counts as ended"
                ));
                Ok(None)
            }
        }
    }

    fn needs_saving(&self, state: &State) -> bool {
        let interval = millis(TOUCH_INTERVAL.min(self.idle_timeout / 10));
        let is_stale = self.expiry(&state.record).abs_diff(state.record.expires) > interval;
        state.needs_new_id() || !state.changed.is_empty() || (state.origin.is_some() && is_stale)
    }

    /// Gives the cookie to send, if the id has changed.
    async fn save(&self, mut state: State, is_https: bool) -> Result<Option<Cookie>> {
        let origin = state.origin.take();
        if let Some(origin) = origin.clone().filter(|_| !state.needs_new_id()) {
            let update = timeout(self.store_timeout, self.update(&state, origin)).await;
            return match update.unwrap_or_else(|elapsed| Err(unavailable(elapsed))) {
                // Reading goes on working on a disk that is full.
                Err(error) if state.changed.is_empty() => {
                    self.warn(format_args!("a session's expiry was not put off: {error}"));
                    Ok(None)
                }
                result => result.map(|()| None),
            };
        }
        // A login that cannot be stored leaves the old session as it was. A logout comes first.
        if let Some(origin) = origin.as_ref().filter(|_| state.has_logged_out) {
            self.call(self.store.delete(&origin.key)).await?;
        }
        if state.record.is_empty() {
            let removal = self
                .cookie
                .filled(String::new(), is_https)
                .max_age(Duration::ZERO);
            return Ok(origin.map(|_| removal));
        }
        let id = secret::random()?;
        state.record.created = record::now();
        let (bytes, ttl) = self.encode(&mut state.record)?;
        self.call(self.store.create(&key_of(&id), &bytes, ttl))
            .await?;
        if let Some(origin) = origin.filter(|_| !state.has_logged_out) {
            self.call(self.store.delete(&origin.key)).await?;
        }
        Ok(Some(self.cookie.filled(secret::encode(&id), is_https)))
    }

    /// Writes the changed keys over whatever other requests have written meanwhile.
    async fn update(&self, state: &State, mut origin: Origin) -> Result<()> {
        let _turn = self.turns.take(&origin.key).await;
        let mut record = state.record.clone();
        loop {
            let (bytes, ttl) = self.encode(&mut record)?;
            if self
                .call(self.store.replace(&origin.key, &origin.bytes, &bytes, ttl))
                .await?
            {
                return Ok(());
            }
            // Whoever got there first has put off the expiry too.
            if state.changed.is_empty() {
                return Ok(());
            }
            // A session that another request has ended stays ended.
            let Some(latest) = self.load(origin.key).await? else {
                return Ok(());
            };
            (record, origin) = latest;
            for key in &state.changed {
                match state.record.data.get(key) {
                    Some(value) => record.data.insert(key.clone(), value.clone()),
                    None => record.data.remove(key),
                };
            }
        }
    }

    /// The record with a fresh expiry, and how long that is from now.
    fn encode(&self, record: &mut Record) -> Result<(Vec<u8>, Duration)> {
        record.expires = self.expiry(record);
        let bytes = serde_json::to_vec(record)?;
        if bytes.len() > self.max_size {
            let message = format!("the session exceeds its max_size ({} bytes)", self.max_size);
            return Err(Error::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        // The parser allows less nesting than the writer, and what it refuses would be a logout.
        if matches!(Record::read(&bytes), Reading::Damaged) {
            return Err(Error::internal(
                "a value is nested too deeply for a session",
            ));
        }
        let ttl = record.expires.saturating_sub(record::now()).max(1);
        Ok((bytes, Duration::from_millis(ttl)))
    }

    /// When the session ends if it is used now.
    fn expiry(&self, record: &Record) -> u64 {
        let idle = record::now() + millis(self.idle_timeout);
        idle.min(record.created.saturating_add(millis(self.lifetime)))
    }

    async fn call<T>(&self, call: Call<'_, T>) -> Result<T> {
        let result = timeout(self.store_timeout, call)
            .await
            .map_err(unavailable)?;
        result.map_err(|error| match error.cause() {
            Some(cause) => unavailable(cause.to_string()),
            None => unavailable(error),
        })
    }

    fn warn(&self, message: fmt::Arguments<'_>) {
        if self.warnings.admit().is_some() {
            tracing::warn!("{message}");
        }
    }
}

fn key_of(id: &[u8; ID_BYTES]) -> String {
    secret::hex(digest(&SHA256, id).as_ref())
}

fn unavailable(cause: impl Into<Box<dyn std::error::Error>>) -> Error {
    let message = "the session store is unavailable; try again later";
    Error::new(StatusCode::SERVICE_UNAVAILABLE, message).with_cause(cause)
}
