//! What SQLite's ALTER TABLE cannot do is done by building the table anew from its own text, so all
//! that is not changed stays as it was written. Foreign keys are off while a migration runs.

use super::Schema;
use super::blueprint::Change;
use super::column::{Column, Fallback, Type};
use super::spelling::{self, literal};
use crate::error::{Error, Result};
use crate::lexer::{Token, tokens};
use crate::{Dialect, sql};

const SQLITE: Dialect = Dialect::Sqlite;

/// A CREATE TABLE statement, taken apart. Each part is its tokens, with blanks as one space.
struct Definition {
    name: String,
    columns: Vec<Part>,
    constraints: Vec<Part>,
    /// Such as WITHOUT ROWID.
    options: String,
}

type Part = Vec<String>;

fn quoted(name: &str) -> String {
    spelling::name(name, SQLITE)
}

fn part(text: &str) -> Part {
    let pieces =
        tokens(text, SQLITE).map(|(token, piece)| if token == Token::Blank { " " } else { piece });
    pieces.map(Into::into).collect()
}

fn words(part: &[String]) -> impl Iterator<Item = &str> {
    part.iter().map(|it| &**it).filter(|it| *it != " ")
}

fn is(piece: &str, keywords: &[&str]) -> bool {
    keywords.iter().any(|it| piece.eq_ignore_ascii_case(it))
}

/// Whether `piece` is this name, however it is quoted.
fn names(piece: &str, name: &str) -> bool {
    is(
        piece,
        &[
            name,
            &quoted(name),
            &format!("[{name}]"),
            &spelling::name(name, Dialect::MySql),
        ],
    )
}

/// A column's name and type, and then each of its constraints.
fn clauses(column: &[String]) -> Vec<Part> {
    const OPENERS: [&str; 11] = [
        "constraint",
        "primary",
        "not",
        "null",
        "unique",
        "check",
        "default",
        "collate",
        "references",
        "generated",
        "as",
    ];
    let (mut all, mut depth) = (vec![Part::new()], 0);
    for (at, piece) in column.iter().enumerate() {
        let so_far = Vec::from_iter(words(&all[all.len() - 1]));
        let goes_on = match so_far[..] {
            [] => true,
            [first, _] if is(first, &["constraint"]) => true,
            [.., last] => is(last, &["not", "set", "default", "always"]),
        };
        let is_deferrable = words(&column[at + 1..])
            .next()
            .is_some_and(|it| is(it, &["deferrable"]))
            && is(piece, &["not"]);
        if depth == 0 && is(piece, &OPENERS) && !goes_on && !is_deferrable {
            all.push(Part::new());
        }
        depth += i32::from(piece == "(") - i32::from(piece == ")");
        all.last_mut()
            .into_iter()
            .for_each(|it| it.push(piece.clone()));
    }
    all
}

fn is_called(constraint: &[String], name: &str) -> bool {
    matches!(Vec::from_iter(words(constraint))[..], [first, second, ..] if is(first, &["constraint"]) && names(second, name))
}

/// A constraint's words, without its name.
fn unnamed(constraint: &[String]) -> impl Iterator<Item = &str> {
    let is_named = words(constraint)
        .next()
        .is_some_and(|it| is(it, &["constraint"]));
    words(constraint).skip(if is_named { 2 } else { 0 })
}

impl Definition {
    async fn read(schema: &Schema, table: &str) -> Result<Self> {
        let query = sql(
            "SELECT name, sql FROM sqlite_schema WHERE type = 'table' AND name = ? COLLATE NOCASE AND sql NOT LIKE 'CREATE VIRTUAL%'",
        );
        let found: Option<(String, String)> = query.bind(table).optional(schema).await?;
        let (name, text) = found
            .ok_or_else(|| Error::misuse(format_args!("there is no ordinary table {table}")))?;
        let mut pieces = part(&text).into_iter().skip_while(|it| it != "(").skip(1);
        let (mut parts, mut depth) = (vec![Part::new()], 0);
        for piece in pieces.by_ref() {
            depth += i32::from(piece == "(") - i32::from(piece == ")");
            match (depth, &*piece) {
                (-1, _) => break,
                (0, ",") => parts.push(Part::new()),
                _ => parts
                    .last_mut()
                    .into_iter()
                    .for_each(|it| it.push(piece.clone())),
            }
        }
        let is_constraint = |part: &Part| {
            words(part)
                .next()
                .is_some_and(|it| is(it, &["constraint", "primary", "unique", "check", "foreign"]))
        };
        let (constraints, columns) = parts.into_iter().partition(is_constraint);
        Ok(Self {
            name,
            columns,
            constraints,
            options: pieces.collect(),
        })
    }

    fn column(&mut self, name: &str) -> Result<&mut Part> {
        let is_it =
            |piece: &str| names(piece, name) || is(piece, &[&literal(&name.into(), SQLITE)]);
        let found = self
            .columns
            .iter_mut()
            .find(|it| words(it).next().is_some_and(is_it));
        found.ok_or_else(|| {
            Error::misuse(format_args!("the table {} has no column {name}", self.name))
        })
    }

    /// `computed` is a column that can no longer be written to.
    async fn rebuild(self, schema: &Schema, computed: Option<&str>) -> Result<()> {
        let (old, new) = (
            quoted(&self.name),
            quoted(&format!("reactor_new_{}", self.name)),
        );
        let stored =
            sql("SELECT name FROM pragma_table_xinfo(?) WHERE hidden = 0 AND name IS NOT ?");
        let mut stored: Vec<String> = stored.bind(&self.name).bind(computed).all(schema).await?;
        // A full-text index may refer to it. Where a column is the rowid, that comes later and wins.
        if !self.options.to_ascii_lowercase().contains("rowid")
            && !stored.iter().any(|it| is(it, &["_rowid_"]))
        {
            stored.insert(0, "_rowid_".into());
        }
        let stored = spelling::names(&stored, SQLITE);
        let dependents = sql(
            "SELECT sql FROM sqlite_schema WHERE tbl_name = ? COLLATE NOCASE AND type <> 'table' AND sql IS NOT NULL ORDER BY rowid",
        );
        let dependents: Vec<String> = dependents.bind(&self.name).all(schema).await?;
        let parts = || self.columns.iter().chain(&self.constraints);
        let body = Vec::from_iter(parts().map(|it| it.concat().trim().to_owned())).join(",\n  ");
        let mut steps = vec![
            format!("CREATE TABLE {new} (\n  {body}\n){}", self.options),
            format!("INSERT INTO {new} ({stored}) SELECT {stored} FROM {old}"),
        ];
        // So that the key of a deleted row is not given out again.
        if parts().flatten().any(|it| is(it, &["autoincrement"])) {
            let [old, new] = [self.name.clone(), format!("reactor_new_{}", self.name)]
                .map(|it| literal(&it.into(), SQLITE));
            steps.push(format!("DELETE FROM sqlite_sequence WHERE name = {new} AND EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = {old})"));
            steps.push(format!(
                "UPDATE sqlite_sequence SET name = {new} WHERE name = {old}"
            ));
        }
        steps.push(format!("DROP TABLE {old}"));
        // The newer way refuses while a view or a trigger names the table that is gone.
        steps.push(format!("PRAGMA legacy_alter_table = ON;\nALTER TABLE {new} RENAME TO {old};\nPRAGMA legacy_alter_table = OFF"));
        steps.extend(dependents);
        // As one statement, it is whole or not at all even in a migration without a transaction.
        schema
            .atomically(async |db| db.script(&steps.join(";\n")).await)
            .await
    }
}

/// Does what ALTER TABLE cannot, and says whether that was all.
pub(super) async fn prepare(schema: &Schema, table: &str, change: &Change) -> Result<bool> {
    let mut computed = None;
    let definition = match change {
        Change::Column(column) if column.is_change => {
            let mut definition = Definition::read(schema, table).await?;
            let old = definition.column(&column.name)?;
            let stays = |clause: &Part| {
                unnamed(clause).next().is_some_and(|it| {
                    is(it, &["primary", "unique", "check", "collate", "references"])
                })
            };
            let kept = clauses(old).into_iter().skip(1).filter(stays);
            *old = part(&kept.fold(column.definition(SQLITE), |text, it| {
                text + " " + it.concat().trim()
            }));
            computed = column.computed.as_ref().map(|_| &*column.name);
            definition
        }
        Change::Column(column) if !can_be_added(column) => {
            let mut definition = Definition::read(schema, table).await?;
            definition.columns.push(part(&column.definition(SQLITE)));
            definition
        }
        Change::Constraint(text) => {
            let mut definition = Definition::read(schema, table).await?;
            definition.constraints.push(part(text));
            definition
        }
        Change::DropConstraint(name) => {
            let mut definition = Definition::read(schema, table).await?;
            let mut found = definition
                .constraints
                .extract_if(.., |it| is_called(it, name))
                .count();
            for column in &mut definition.columns {
                let mut all = clauses(column);
                found += all.extract_if(.., |it| is_called(it, name)).count();
                *column = all.concat();
            }
            if found == 0 {
                return Err(Error::misuse(format_args!(
                    "the table {table} has no constraint {name}"
                )));
            }
            definition
        }
        Change::DropColumn(name) => return free(schema, table, name).await.map(|()| false),
        Change::RenameIndex(old, new) => {
            return rename_index(schema, old, new).await.map(|()| true);
        }
        _ => return Ok(false),
    };
    definition.rebuild(schema, computed).await.map(|()| true)
}

fn can_be_added(column: &Column) -> bool {
    let fills = column
        .fallback
        .as_ref()
        .map_or(column.is_nullable, |it| matches!(it, Fallback::Value(_)));
    fills && column.kind != Type::Key && column.computed.is_none()
}

/// Takes a column out of all indexes and constraints. DROP COLUMN then checks views and triggers.
async fn free(schema: &Schema, table: &str, name: &str) -> Result<()> {
    let indexes = sql(
        "SELECT DISTINCT list.name FROM pragma_index_list(?) list, pragma_index_info(list.name) info WHERE list.origin = 'c' AND info.name = ? COLLATE NOCASE",
    );
    for index in indexes.bind(table).bind(name).all::<String>(schema).await? {
        schema
            .script(&format!("DROP INDEX {}", quoted(&index)))
            .await?;
    }
    let mut definition = Definition::read(schema, table).await?;
    let has_it = |it: &mut Part| {
        unnamed(it)
            .skip_while(|it| *it != "(")
            .take_while(|it| !is(it, &["references"]))
            .any(|it| names(it, name))
    };
    let mut is_held = definition.constraints.extract_if(.., has_it).count() > 0;
    let column = definition.column(name)?;
    if words(column).any(|it| is(it, &["primary", "unique"])) {
        (*column, is_held) = (part(&quoted(name)), true);
    }
    match is_held {
        true => definition.rebuild(schema, None).await,
        false => Ok(()),
    }
}

async fn rename_index(schema: &Schema, old: &str, new: &str) -> Result<()> {
    let query = sql(
        "SELECT sql FROM sqlite_schema WHERE type = 'index' AND name = ? COLLATE NOCASE AND sql IS NOT NULL",
    );
    let text: Option<String> = query.bind(old).optional(schema).await?;
    let mut pieces =
        part(&text.ok_or_else(|| Error::misuse(format_args!("there is no index {old}")))?);
    let own = pieces.iter_mut().find(|it| names(it, old));
    own.into_iter().for_each(|it| *it = quoted(new));
    let steps = format!("DROP INDEX {};\n{}", quoted(old), pieces.concat());
    schema.atomically(async |db| db.script(&steps).await).await
}
