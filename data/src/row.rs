//! A row of a result, and the types that one can become.

use std::any::type_name;
use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::ser::{Serialize, Serializer};

use crate::error::{Error, ErrorKind, Result};
use crate::value::{FromValue, Kind, Value};

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub(crate) name: String,
    /// The database's name for its type; empty where it gives none.
    pub(crate) type_name: Cow<'static, str>,
    pub(crate) kind: Kind,
}

/// A row whose columns are not known until the program runs. It serialises as a JSON object.
///
/// ```no_run
/// # use reactor_data::{Database, Result, Row, sql};
/// # async fn example(db: Database) -> Result<()> {
/// let row: Row = sql("SELECT name, age FROM users").one(&db).await?;
/// let age: Option<i32> = row.get("age")?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Row {
    pub(crate) columns: Arc<[Column]>,
    pub(crate) values: Vec<Value>,
}

impl Row {
    /// The value of the first column of this name. If none has it exactly, case is ignored.
    pub fn get<T: FromValue>(&self, name: &str) -> Result<T> {
        let index = self.find(name, 0)?;
        self.convert(index, self.values[index].clone())
    }

    /// As [`get`](Self::get), without a copy. It leaves a null behind.
    pub fn take<T: FromValue>(&mut self, name: &str) -> Result<T> {
        self.take_near(name, 0)
    }

    /// Each column's name and value, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Value)> {
        self.columns.iter().map(|it| &*it.name).zip(&self.values)
    }

    /// For derived code, which knows where the column probably is.
    #[doc(hidden)]
    #[inline]
    pub fn take_near<T: FromValue>(&mut self, name: &str, guess: usize) -> Result<T> {
        self.take_at(self.find(name, guess)?)
    }

    #[inline]
    fn take_at<T: FromValue>(&mut self, index: usize) -> Result<T> {
        let value = std::mem::take(&mut self.values[index]);
        self.convert(index, value)
    }

    #[inline]
    fn find(&self, name: &str, guess: usize) -> Result<usize> {
        match self.columns.get(guess) {
            Some(column) if column.name == name => Ok(guess),
            _ => self.search(name),
        }
    }

    fn search(&self, name: &str) -> Result<usize> {
        let names = || self.columns.iter().map(|it| &*it.name);
        let found = (names().position(|it| it == name))
            .or_else(|| names().position(|it| it.eq_ignore_ascii_case(name)));
        found.ok_or_else(|| {
            let names = names().collect::<Vec<_>>().join(", ");
            Error::new(
                ErrorKind::Type,
                format_args!("the result has no column {name}, only {names}"),
            )
        })
    }

    #[inline]
    fn convert<T: FromValue>(&self, index: usize, value: Value) -> Result<T> {
        let found = value.type_name();
        T::from_value(value).ok_or_else(|| self.mismatch(index, found, type_name::<T>()))
    }

    #[cold]
    fn mismatch(&self, index: usize, found: &str, wanted: &str) -> Error {
        let Column {
            name, type_name, ..
        } = &self.columns[index];
        // `alloc::vec::Vec<alloc::string::String>` becomes `Vec<String>`.
        let wanted = wanted
            .split_inclusive(['<', ','])
            .flat_map(|it| it.rsplit("::").next());
        let wanted: String = wanted.collect();
        let declared = if type_name.is_empty() {
            found
        } else {
            type_name
        };
        let message = match found {
            "null" => format!(
                "column {name} ({declared}) is null, which {wanted} cannot hold; use an Option"
            ),
            _ => format!("column {name} is {declared}, and its value cannot be read as {wanted}"),
        };
        Error::new(ErrorKind::Type, message)
    }

    fn expect_width(&self, wanted: usize) -> Result<()> {
        match self.values.len() {
            width if width == wanted => Ok(()),
            width => Err(Error::new(
                ErrorKind::Type,
                format_args!("the result has {width} columns, and its type takes {wanted}"),
            )),
        }
    }

    /// About what it takes in memory.
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>() + self.values.iter().map(Value::size).sum::<usize>()
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl fmt::Debug for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

/// What a row can be read as: a single value, a tuple, a [`Row`], or a struct that derives this.
///
/// ```
/// #[derive(reactor_data::FromRow)]
/// struct User {
///     id: i64,
///     #[row(name = "full_name")]
///     name: String,
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "a row cannot be read as `{Self}`",
    note = "use a single value, a tuple, `Row`, or a struct with `#[derive(FromRow)]`"
)]
pub trait FromRow: Sized {
    /// Reads one row.
    fn from_row(row: Row) -> Result<Self>;
}

impl FromRow for Row {
    fn from_row(row: Row) -> Result<Self> {
        Ok(row)
    }
}

#[diagnostic::do_not_recommend]
impl<T: FromValue> FromRow for T {
    fn from_row(mut row: Row) -> Result<Self> {
        row.expect_width(1)?;
        row.take_at(0)
    }
}

macro_rules! tuples {
    ($($done:ident)* ;) => {};
    ($($done:ident)* ; $next:ident $($rest:ident)*) => {
        impl<$($done: FromValue,)* $next: FromValue> FromRow for ($($done,)* $next,) {
            fn from_row(mut row: Row) -> Result<Self> {
                row.expect_width([$(stringify!($done),)* ""].len())?;
                let mut places = 0..;
                let mut place = || places.next().unwrap_or_default();
                Ok(($(row.take_at::<$done>(place())?,)* row.take_at::<$next>(place())?,))
            }
        }
        tuples!($($done)* $next ; $($rest)*);
    };
}

tuples!(; A B C D E F G H I J K L M N O P);
