//! Users and their passwords, from a file in htpasswd's format.

mod checker;
mod hash;

use std::collections::HashMap;
use std::fmt;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;

use super::{Credentials, Guard, Identity};
use crate::http::{Error, Result};
use crate::io::{blocking, turn_instant};
use crate::setup_error::SetupError;
use crate::small_file;
use crate::web::input::text::Charset;
use crate::web::secret::random;

/// How often the file is looked at, while there are requests.
const RECHECK_AFTER: Duration = Duration::from_secs(1);
/// htpasswd takes no longer one, and the time of SHA-crypt grows with the square of it.
const MAX_PASSWORD: usize = 256;

/// A file of lines `name:hash`, for [`Guard::users_file`]. Needs the feature `htpasswd`.
///
/// ```no_run
/// use reactor_server::auth::{Guard, UsersFile};
///
/// let guard = Guard::users_file(UsersFile::read("/etc/site/users")?).realm("Staff");
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// Hashes may be bcrypt, apr1, MD5-crypt, SHA-crypt, `{SHA}` or `{SSHA}`. They are checked off the
/// workers, and a right password only once. A change to the file holds within a second; while it is
/// missing or invalid, nobody is admitted. Make one before the server starts, and clone it.
#[derive(Clone)]
pub struct UsersFile(Arc<Shared>);

struct Shared {
    path: PathBuf,
    /// For the marks of passwords, which must be of no use outside this process.
    key: hmac::Key,
    state: Mutex<State>,
}

struct State {
    users: Result<Arc<Users>, String>,
    stamp: Option<Stamp>,
    checked: Instant,
}

/// The inode, the length, and the time of the last change.
type Stamp = (u64, u64, i64, i64);
type Users = HashMap<String, Arc<User>>;

struct User {
    hash: String,
    /// The mark of a password that has matched.
    known: OnceLock<hmac::Tag>,
}

impl UsersFile {
    /// Reads it now. An error names the line, and quotes nothing of it.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, SetupError> {
        let path = std::path::absolute(path).map_err(SetupError::new)?;
        let state = State {
            stamp: stamp_of(&path).ok(),
            users: Ok(parse(&path).map_err(SetupError::new)?),
            checked: Instant::now(),
        };
        let key = hmac::Key::new(hmac::HMAC_SHA256, &random::<32>().map_err(SetupError::new)?);
        Ok(Self(Arc::new(Shared {
            path,
            key,
            state: state.into(),
        })))
    }

    async fn users(&self) -> Result<Arc<Users>> {
        if turn_instant().saturating_duration_since(self.0.state().checked) >= RECHECK_AFTER {
            let (shared, now) = (self.0.clone(), turn_instant());
            blocking(move || shared.refresh(now)).await?;
        }
        self.0.state().users.clone().map_err(Error::internal)
    }

    async fn admits(&self, credentials: &Credentials) -> Result<bool> {
        let (users, password) = (self.users().await?, credentials.password().as_bytes());
        let named = users.get(credentials.username());
        // A name that is not known takes as long to refuse as a wrong password.
        let Some(user) = named
            .or(users.values().next())
            .filter(|_| password.len() <= MAX_PASSWORD)
        else {
            return Ok(false);
        };
        let is_named = named.is_some();
        let is_known = move |shared: &Shared, user: &User, password: &[u8]| {
            is_named
                && user
                    .known
                    .get()
                    .is_some_and(|it| hmac::verify(&shared.key, password, it.as_ref()).is_ok())
        };
        if is_known(&self.0, user, password) {
            return Ok(true);
        }
        let (shared, user, password) = (self.0.clone(), user.clone(), password.to_vec());
        let check = move || {
            let fits = is_known(&shared, &user, &password) || hash::matches(&password, &user.hash);
            if fits && is_named {
                _ = user.known.set(hmac::sign(&shared.key, &password));
            }
            fits && is_named
        };
        checker::run(check).await
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn refresh(&self, now: Instant) {
        let stamp = match stamp_of(&self.path) {
            // It was read as root, and its folder is closed to the server's user.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => self.state().stamp,
            stamp => stamp.ok(),
        };
        let is_changed = stamp != self.state().stamp;
        let users = is_changed.then(|| parse(&self.path));
        let state = &mut *self.state();
        if now >= state.checked {
            (state.stamp, state.checked) = (stamp, now);
            state.users = users.unwrap_or_else(|| state.users.clone());
        }
    }
}

fn stamp_of(path: &Path) -> std::io::Result<Stamp> {
    path.metadata()
        .map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

/// Of two lines for one name the first counts, as in Apache and nginx.
fn parse(path: &Path) -> Result<Arc<Users>, String> {
    let (text, mut users) = (decode(&small_file::read(path)?), Users::new());
    let text = text.replace("\r\n", "\n");
    for (line, number) in text.split(['\n', '\r']).zip(1..) {
        let line =
            line.trim_matches(|it: char| it.is_whitespace() || "\u{feff}\u{1a}".contains(it));
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        // A third field is a comment.
        let mut fields = line.split(':').map(str::trim);
        let (name, hash) = (
            fields.next().unwrap_or_default(),
            fields.next().unwrap_or_default(),
        );
        if name.is_empty() || !hash::is_known(hash) {
            let rule = "must be a name, a colon and a hash of bcrypt, apr1, SHA-crypt or SHA-1; `htpasswd -B` writes one";
            return Err(format!("{}:{number}: this line {rule}", path.display()));
        }
        let user = User {
            hash: hash.into(),
            known: OnceLock::new(),
        };
        users.entry(name.into()).or_insert(user.into());
    }
    Ok(Arc::new(users))
}

/// PowerShell's `>` writes UTF-16.
fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(
            bytes.as_chunks().0.iter().copied().map(unit),
        ))
    };
    match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => (Charset::Utf8
            .decode(bytes)
            .or_else(|_| Charset::Windows1252.decode(bytes)))
        .unwrap_or_default()
        .into(),
    }
}

impl Guard {
    /// Admits the users of a file, by the Basic scheme. The identity is the user's name.
    pub fn users_file(users: UsersFile) -> Self {
        Self::basic(async move |_, credentials| {
            Ok(users
                .admits(credentials)
                .await?
                .then(|| Identity::new(credentials.username())))
        })
    }
}

impl fmt::Debug for UsersFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("UsersFile").field(&self.0.path).finish()
    }
}
