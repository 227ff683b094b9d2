//! A model's column, with its type.

use std::fmt;
use std::marker::PhantomData;

use crate::{Expr, IntoColumn, Value, col};

/// A column that holds a `T`, such as `Post::TITLE`. It can be compared only with a `T`.
pub struct Field<T>(&'static str, PhantomData<fn(T)>);

macro_rules! comparisons {
    ($($name:ident)*) => {$(
        #[doc = concat!("As [`Expr::", stringify!($name), "`].")]
        pub fn $name(self, other: impl Into<T>) -> Expr {
            self.expr().$name(other.into().into())
        }
    )*};
}

macro_rules! passed_on {
    ($($name:ident($($argument:ident: $type:ty)?))*) => {$(
        #[doc = concat!("As [`Expr::", stringify!($name), "`].")]
        pub fn $name(self, $($argument: $type)?) -> Expr {
            self.expr().$name($($argument)?)
        }
    )*};
}

impl<T> Field<T> {
    #[doc(hidden)]
    pub const fn new(path: &'static str) -> Self {
        Self(path, PhantomData)
    }

    /// Its name in SQL, without the table's.
    pub fn name(self) -> &'static str {
        self.0.rsplit('.').next().unwrap_or(self.0)
    }

    /// The column without its type, for arithmetic, aggregates and comparing with another.
    pub fn expr(self) -> Expr {
        col(self.0)
    }

    passed_on! { asc() desc() is_null() is_not_null() in_query(query: crate::Select) }
}

impl<T: Into<Value>> Field<T> {
    comparisons! { eq ne lt le gt ge }

    /// As [`Expr::is_in`].
    pub fn is_in(self, values: impl IntoIterator<Item: Into<T>>) -> Expr {
        self.expr().is_in(values.into_iter().map(Into::<T>::into))
    }
}

impl Field<String> {
    passed_on! { contains(text: &str) starts_with(text: &str) }
}

impl<T> Clone for Field<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Field<T> {}

impl<T> fmt::Debug for Field<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl<T> From<Field<T>> for Expr {
    fn from(field: Field<T>) -> Self {
        field.expr()
    }
}

impl<T> IntoColumn for Field<T> {
    fn into_column(self) -> Expr {
        self.expr()
    }
}
