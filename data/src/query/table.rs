//! What a query selects from or joins.

use super::Select;
use super::writer::Writer;

/// A table, or a subquery with an [alias](Select::alias). A string converts into one.
#[derive(Clone, Debug)]
#[must_use]
pub struct Table {
    pub(super) source: Source,
    pub(super) alias: Option<String>,
}

#[derive(Clone, Debug)]
pub(super) enum Source {
    Named(String),
    Query(Box<Select>),
}

/// A table, such as `users` or `shop.users`, to give an [alias](Table::alias).
pub fn table(name: impl Into<String>) -> Table {
    Table {
        source: Source::Named(name.into()),
        alias: None,
    }
}

impl Table {
    /// Gives it another name in this query.
    pub fn alias(mut self, name: impl Into<String>) -> Self {
        self.alias = Some(name.into());
        self
    }

    pub(super) fn write<'w>(&self, out: &'w mut Writer) -> &'w mut Writer {
        match &self.source {
            Source::Named(name) => out.path(name),
            Source::Query(query) => query.write(out.push("(")).push(")"),
        };
        match &self.alias {
            Some(alias) => out.push(" AS ").name(alias),
            None => out,
        }
    }
}

impl<T: Into<String>> From<T> for Table {
    fn from(name: T) -> Self {
        table(name)
    }
}
