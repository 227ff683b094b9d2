//! Why a query failed.

use std::fmt::{self, Display};
use std::sync::LazyLock;

use reactor_server::StatusCode;

/// The result of a query.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a query failed.
///
/// ```no_run
/// # use reactor_data::{Database, ErrorKind, insert};
/// # use reactor_server::{Error, Result, StatusCode};
/// # async fn example(db: Database) -> Result<()> {
/// match insert("users").set("email", "ada@example.com").execute(&db).await {
///     Err(error) if error.kind() == ErrorKind::Unique => {
///         Err(Error::new(StatusCode::CONFLICT, "that address has an account"))
///     }
///     result => Ok(result.map(drop)?),
/// }
/// # }
/// ```
///
/// Under `?` in a handler, [`NotFound`](ErrorKind::NotFound) is a 404,
/// [`Unavailable`](ErrorKind::Unavailable) and [`Saturated`](ErrorKind::Saturated) are a 503, and
/// all else is a 500. The text goes to the log, and never to the client.
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    message: String,
    code: Option<String>,
    constraint: Option<String>,
}

/// What kind of failure it was, in the same terms for every database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// One row was wanted, and there was none.
    NotFound,
    /// A unique constraint or a primary key was violated.
    Unique,
    /// A foreign key was violated.
    ForeignKey,
    /// A column that takes no null was given none, or a null.
    NotNull,
    /// A check constraint was violated.
    Check,
    /// A serialisation failure or a deadlock. The transaction may succeed if it is run again.
    Conflict,
    /// No connection could be made, or it broke. A write that was under way may have happened.
    Unavailable,
    /// No connection was free in time, or too many queries wait. The statement was not run.
    Saturated,
    /// The statement took too long, and was cancelled.
    Timeout,
    /// The result exceeds `max_result_bytes`.
    TooLarge,
    /// The database's disk is full.
    DiskFull,
    /// A value does not fit the type that it was wanted as, or its column is missing.
    Type,
    /// The settings are invalid.
    Settings,
    /// The program used a query or a transaction in a way that cannot work.
    Misuse,
    /// Another run of migrations or seeders has the lock.
    Locked,
    /// The database refused the statement for another reason.
    Other,
}

impl Error {
    /// What kind of failure it was.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The violated constraint or column, as far as the database says. SQLite names the columns of
    /// a unique constraint, as in `users.email`, and says nothing of a foreign key.
    pub fn constraint(&self) -> Option<&str> {
        self.0.constraint.as_deref()
    }

    /// The database's own code: PostgreSQL's SQLSTATE, MySQL's number, SQLite's extended code.
    pub fn code(&self) -> Option<&str> {
        self.0.code.as_deref()
    }

    /// The query's error within a handler's, as [`Database::transact`](crate::Database::transact)
    /// returns.
    pub fn within(error: &reactor_server::Error) -> Option<&Self> {
        std::iter::successors(error.cause(), |cause| cause.source())
            .find_map(|it| it.downcast_ref())
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self(Box::new(Inner {
            kind,
            message: message.to_string(),
            code: None,
            constraint: None,
        }))
    }

    pub(crate) fn reported(
        kind: ErrorKind,
        message: impl Display,
        code: impl Display,
        constraint: Option<&str>,
    ) -> Self {
        let mut error = Self::new(kind, message);
        (error.0.code, error.0.constraint) = (Some(code.to_string()), constraint.map(Into::into));
        error
    }

    pub(crate) fn misuse(message: impl Display) -> Self {
        Self::new(ErrorKind::Misuse, message)
    }

    pub(crate) fn settings(message: impl Display) -> Self {
        Self::new(ErrorKind::Settings, message)
    }

    pub(crate) fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn broken(cause: impl Display) -> Self {
        Self::unavailable(format_args!(
            "the connection to the database broke: {cause}"
        ))
    }

    pub(crate) fn too_large(limit: usize) -> Self {
        let advice = "stream it, or ask for fewer rows";
        let message = format_args!("the result exceeds max_result_bytes ({limit}); {advice}");
        Self::new(ErrorKind::TooLarge, message)
    }

    /// Puts `context` before the message.
    pub(crate) fn context(mut self, context: impl Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.0.kind)
    }
}

/// `?` answers with the status of any server error among the sources.
impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        static ANSWERS: LazyLock<[reactor_server::Error; 2]> = LazyLock::new(|| {
            let unavailable = "the database is unavailable; try again later";
            [
                reactor_server::Error::new(StatusCode::NOT_FOUND, "not found"),
                reactor_server::Error::new(StatusCode::SERVICE_UNAVAILABLE, unavailable),
            ]
        });
        match self.0.kind {
            ErrorKind::NotFound => ANSWERS[0].source(),
            ErrorKind::Unavailable | ErrorKind::Saturated => ANSWERS[1].source(),
            _ => None,
        }
    }
}
