//! Writes a built query in one dialect. Names are quoted and values are bound here, and only here.

use std::fmt::Write;

use super::expr::{Expr, Node};
use crate::driver::Batch;
use crate::error::{Error, Result};
use crate::lexer::{self, Piece};
use crate::{Database, Dialect, Value};

pub(super) struct Writer {
    pub(super) dialect: Dialect,
    text: String,
    values: Vec<Value>,
    failure: Option<Error>,
}

impl Writer {
    pub(super) fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            text: String::with_capacity(128),
            values: Vec::new(),
            failure: None,
        }
    }

    pub(super) fn finish(self) -> Result<(String, Vec<Value>)> {
        self.failure.map_or(Ok((self.text, self.values)), Err)
    }

    pub(super) async fn run(self, db: &Database, wants_rows: bool) -> Result<Batch> {
        let (text, values) = self.finish()?;
        db.run(&text, values, wants_rows).await
    }

    pub(super) fn refuse(&mut self, why: impl std::fmt::Display) {
        self.failure.get_or_insert_with(|| Error::misuse(why));
    }

    pub(super) fn push(&mut self, text: &str) -> &mut Self {
        self.text.push_str(text);
        self
    }

    /// One name, whatever it holds.
    pub(super) fn name(&mut self, name: &str) -> &mut Self {
        let quote = if self.dialect == Dialect::MySql {
            '`'
        } else {
            '"'
        };
        self.text.push(quote);
        for character in name.chars() {
            self.text.extend(
                Some(quote)
                    .filter(|_| character == quote)
                    .into_iter()
                    .chain([character]),
            );
        }
        self.text.push(quote);
        self
    }

    /// Names with dots between them, of which the last may be `*`.
    pub(super) fn path(&mut self, path: &str) -> &mut Self {
        self.list(path.split('.'), ".", |out, name| {
            _ = if name == "*" {
                out.push(name)
            } else {
                out.name(name)
            }
        })
    }

    pub(super) fn value(&mut self, value: Value) -> &mut Self {
        self.values.push(value);
        match self.dialect {
            Dialect::Postgres => _ = write!(self.text, "${}", self.values.len()),
            _ => self.text.push('?'),
        }
        self
    }

    pub(super) fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        between: &str,
        mut write: impl FnMut(&mut Self, T),
    ) -> &mut Self {
        for (index, item) in items.into_iter().enumerate() {
            self.push(if index > 0 { between } else { "" });
            write(self, item);
        }
        self
    }

    /// `keyword` and the expressions, if there are any.
    pub(super) fn clause(&mut self, keyword: &str, all: &[Expr]) -> &mut Self {
        self.push(if all.is_empty() { "" } else { keyword });
        self.list(all, ", ", |out, it| _ = out.expr(it))
    }

    /// `keyword` and the conditions, which must all hold, if there are any.
    pub(super) fn conditions(&mut self, keyword: &str, all: &[Expr]) -> &mut Self {
        self.push(if all.is_empty() { "" } else { keyword });
        self.list(all, " AND ", |out, it| {
            _ = if all.len() > 1 {
                out.operand(it)
            } else {
                out.expr(it)
            }
        })
    }

    /// In brackets, unless no operator can pull it apart.
    fn operand(&mut self, expr: &Expr) -> &mut Self {
        match &expr.0 {
            Node::Column(_) | Node::Value(_) | Node::Call(..) | Node::Query(_) => self.expr(expr),
            _ => self.push("(").expr(expr).push(")"),
        }
    }

    pub(super) fn expr(&mut self, expr: &Expr) -> &mut Self {
        match &expr.0 {
            Node::Column(path) => self.path(path),
            Node::Value(value) => self.value(value.clone()),
            Node::Call(opening, arguments) => self.push(opening).clause("", arguments).push(")"),
            Node::Query(query) => query.write(self.push("(")).push(")"),
            Node::Exists(query) => query.write(self.push("EXISTS (")).push(")"),
            Node::Template(template, operands) => {
                let mut operands = operands.iter();
                for (index, text) in template.split("{}").enumerate() {
                    operands
                        .by_ref()
                        .take(index.min(1))
                        .for_each(|it| _ = self.operand(it));
                    self.push(text);
                }
                self
            }
            // No database takes an empty list.
            Node::In(_, list) if list.is_empty() => self.push("1 = 0"),
            Node::In(left, list) => self
                .operand(left)
                .push(" IN (")
                .list(list, ", ", |out, it| _ = out.value(it.clone()))
                .push(")"),
            Node::Alias(inner, name) => self.expr(inner).push(" AS ").name(name),
            Node::Raw(raw) => {
                match lexer::pieces(&raw.text, self.dialect, raw.values.len()) {
                    Ok(pieces) => pieces.into_iter().for_each(|piece| match piece {
                        Piece::Text(text) => _ = self.push(text),
                        Piece::Parameter(index) => _ = self.value(raw.values[index].clone()),
                    }),
                    Err(error) => self.refuse(error),
                }
                // A comment at its end must not swallow the conditions that follow.
                self.push(if raw.text.contains("--") || raw.text.contains('#') {
                    "\n"
                } else {
                    ""
                })
            }
        }
    }
}
