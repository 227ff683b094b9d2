//! Columns, values, and what is computed from them.

use std::borrow::Cow;
use std::ops;

use super::{Select, Sql};
use crate::Value;

/// A column, a value, or something computed from them.
///
/// ```
/// use reactor_data::{Dialect, col, select};
///
/// let adults = select("users").filter(col("age").ge(18).or(col("guardian").is_not_null()));
/// assert_eq!(
///     adults.to_sql(Dialect::Postgres)?.0,
///     r#"SELECT * FROM "users" WHERE ("age" >= $1) OR ("guardian" IS NOT NULL)"#
/// );
/// # Ok::<(), reactor_data::Error>(())
/// ```
///
/// It has `+`, `-`, `*`, `/` and `!`. A string in an operand's place is a value, and is bound. A
/// [`Select`] there is a subquery, and [`sql`](crate::sql) is any other SQL.
#[derive(Clone, Debug)]
#[must_use]
pub struct Expr(pub(super) Node);

#[derive(Clone, Debug)]
pub(super) enum Node {
    Column(Cow<'static, str>),
    Value(Value),
    /// The text up to the arguments, and those.
    Call(&'static str, Vec<Expr>),
    /// Text with `{}` for each operand.
    Template(&'static str, Vec<Expr>),
    In(Box<Expr>, Vec<Value>),
    Query(Box<Select>),
    Exists(Box<Select>),
    Alias(Box<Expr>, String),
    Raw(Sql),
}

/// A column, such as `name`, `users.name` or `users.*`. The name is quoted.
pub fn col(name: impl Into<Cow<'static, str>>) -> Expr {
    Expr(Node::Column(name.into()))
}

/// A value, where a string would be taken for a column or a method is wanted on it.
pub fn value(value: impl Into<Value>) -> Expr {
    Expr(Node::Value(value.into()))
}

/// `COUNT(*)`.
pub fn count_all() -> Expr {
    Expr(Node::Call("COUNT(*", Vec::new()))
}

/// Whether `query` has any row.
pub fn exists(query: Select) -> Expr {
    Expr(Node::Exists(Box::new(query)))
}

macro_rules! binary {
    ($($name:ident $template:literal $doc:literal,)*) => {$(
        #[doc = $doc]
        pub fn $name(self, other: impl Into<Self>) -> Self {
            Self(Node::Template($template, vec![self, other.into()]))
        }
    )*};
}

macro_rules! unary {
    ($node:ident: $($name:ident $text:literal $doc:literal,)*) => {$(
        #[doc = $doc]
        pub fn $name(self) -> Self {
            Self(Node::$node($text, vec![self]))
        }
    )*};
}

impl Expr {
    binary! {
        eq "{} = {}" "Equal. As in SQL, nothing equals a null; see [`is_null`](Self::is_null).",
        ne "{} <> {}" "Not equal.",
        lt "{} < {}" "Less.",
        le "{} <= {}" "Less or equal.",
        gt "{} > {}" "Greater.",
        ge "{} >= {}" "Greater or equal.",
        and "{} AND {}" "Both.",
        or "{} OR {}" "Either.",
        like "{} LIKE {}" "Matches a pattern with `%` and `_`. For users' text, see [`contains`](Self::contains).",
    }

    unary! { Template:
        is_null "{} IS NULL" "Whether it is null.",
        is_not_null "{} IS NOT NULL" "Whether it is not null.",
        asc "{} ASC" "For `order_by`: the least first.",
        desc "{} DESC" "For `order_by`: the greatest first.",
    }

    unary! { Call:
        count "COUNT(" "The number of rows in which it is not null.",
        count_distinct "COUNT(DISTINCT " "The number of its different values.",
        sum "SUM(" "The sum, which is null for no rows.",
        avg "AVG(" "The mean.",
        min "MIN(" "The least.",
        max "MAX(" "The greatest.",
        lower "LOWER(" "In lower case.",
        upper "UPPER(" "In upper case.",
    }

    /// From `least` to `most`, with both.
    pub fn between(self, least: impl Into<Self>, most: impl Into<Self>) -> Self {
        Self(Node::Template(
            "{} BETWEEN {} AND {}",
            vec![self, least.into(), most.into()],
        ))
    }

    /// Among `values`. With none, it is false for every row.
    pub fn is_in(self, values: impl IntoIterator<Item: Into<Value>>) -> Self {
        Self(Node::In(
            Box::new(self),
            values.into_iter().map(Into::into).collect(),
        ))
    }

    /// As `is_in`, for PostgreSQL, with all the values as one array.
    pub(crate) fn equals_any(self, values: Vec<Value>) -> Self {
        Self(Node::Template("{} = ANY({})", vec![self, value(values)]))
    }

    /// Not among `values`. With none, it is true for every row.
    pub fn not_in(self, values: impl IntoIterator<Item: Into<Value>>) -> Self {
        !self.is_in(values)
    }

    /// Among the values of a query that has one column.
    pub fn in_query(self, query: Select) -> Self {
        Self(Node::Template("{} IN {}", vec![self, query.into()]))
    }

    /// Whether it has `text` in it, in any case. `%` and `_` stand for themselves.
    pub fn contains(self, text: &str) -> Self {
        self.resembles("%", text)
    }

    /// Whether it begins with `text`, in any case. `%` and `_` stand for themselves.
    pub fn starts_with(self, text: &str) -> Self {
        self.resembles("", text)
    }

    fn resembles(self, before: &str, text: &str) -> Self {
        let text = text
            .replace('!', "!!")
            .replace('%', "!%")
            .replace('_', "!_");
        let pattern = value(format!("{before}{text}%")).lower();
        Self(Node::Template(
            "{} LIKE {} ESCAPE '!'",
            vec![self.lower(), pattern],
        ))
    }

    /// Itself, or `fallback` where it is null.
    pub fn coalesce(self, fallback: impl Into<Self>) -> Self {
        Self(Node::Call("COALESCE(", vec![self, fallback.into()]))
    }

    /// Names a column of the result.
    pub fn alias(self, name: impl Into<String>) -> Self {
        Self(Node::Alias(Box::new(self), name.into()))
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $template:literal,)*) => {$(
        impl<T: Into<Expr>> ops::$trait<T> for Expr {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                Self(Node::Template($template, vec![self, other.into()]))
            }
        }
    )*};
}

operators! { Add add "{} + {}", Sub sub "{} - {}", Mul mul "{} * {}", Div div "{} / {}", }

impl ops::Not for Expr {
    type Output = Self;

    fn not(self) -> Self {
        Self(Node::Template("NOT {}", vec![self]))
    }
}

impl<T: Into<Value>> From<T> for Expr {
    fn from(it: T) -> Self {
        value(it)
    }
}

impl From<Sql> for Expr {
    fn from(raw: Sql) -> Self {
        Self(Node::Raw(raw))
    }
}

impl From<Select> for Expr {
    fn from(query: Select) -> Self {
        Self(Node::Query(Box::new(query)))
    }
}

/// What can stand where a column is wanted: there, a string is a column's name.
pub trait IntoColumn {
    /// The expression for it.
    fn into_column(self) -> Expr;
}

impl IntoColumn for &str {
    fn into_column(self) -> Expr {
        col(self.to_owned())
    }
}

impl IntoColumn for String {
    fn into_column(self) -> Expr {
        col(self)
    }
}

impl IntoColumn for Expr {
    fn into_column(self) -> Expr {
        self
    }
}

impl IntoColumn for Sql {
    fn into_column(self) -> Expr {
        self.into()
    }
}
