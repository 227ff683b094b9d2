//! What a table is to have, or what is to change in it.

use super::column::{Column, ForeignKey, Type};
use super::spelling::{self, derived, literal};
use crate::Dialect;

/// The description of a table, which [`Schema`](super::Schema) gives to a closure.
#[derive(Debug)]
pub struct Blueprint {
    table: String,
    entries: Vec<Entry>,
}

#[derive(Debug)]
enum Entry {
    Column(Box<Column>),
    Index(Index),
    ForeignKey(ForeignKey),
    Check(String, String),
    Ready(Change),
}

/// An index of a [`Blueprint`].
#[derive(Debug)]
pub struct Index {
    pub(super) name: String,
    columns: Vec<String>,
    is_unique: bool,
}

/// One thing that is done to a table.
#[derive(Debug)]
pub(super) enum Change {
    Column(Box<Column>),
    /// As it stands in CREATE TABLE.
    Constraint(String),
    Index(Index),
    RenameColumn(String, String),
    RenameIndex(String, String),
    DropColumn(String),
    DropIndex(String),
    DropConstraint(String),
}

macro_rules! columns {
    ($($method:ident $kind:ident $doc:literal,)*) => {$(
        #[doc = $doc]
        pub fn $method(&mut self, name: &str) -> &mut Column {
            self.column(name, Type::$kind)
        }
    )*};
}

/// Adds an entry, and gives what it holds.
macro_rules! added {
    ($self:ident, $variant:ident, $value:expr) => {{
        let entry = Entry::$variant($value);
        match $self.entries.push_mut(entry) {
            Entry::$variant(it) => it,
            _ => unreachable!(),
        }
    }};
}

fn owned<'n>(names: impl IntoIterator<Item = &'n str>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Blueprint {
    columns! {
        generated_key Key "A primary key of 64 bits that the database generates.",
        boolean Boolean "A column for a `bool`.",
        small_integer SmallInteger "A column for an `i16`.",
        integer Integer "A column for an `i32`.",
        big_integer BigInteger "A column for an `i64`, as is one that refers to a generated key.",
        float Float "A column for an `f64`.",
        text Text "Text of any length. For a key or an index, use [`string`](Self::string).",
        bytes Bytes "Bytes of any length.",
        date Date "A date.",
        time Time "A time of day.",
        datetime DateTime "A date and a time, with no zone.",
        timestamp Timestamp "A moment.",
        uuid Uuid "A UUID.",
        json Json "A JSON document.",
    }

    /// The generated key `id`.
    pub fn id(&mut self) -> &mut Column {
        self.generated_key("id")
    }

    /// Text of up to `length` characters. SQLite does not hold it to that.
    pub fn string(&mut self, name: &str, length: u32) -> &mut Column {
        self.column(name, Type::String(length))
    }

    /// An exact number of up to `digits`, of which `scale` are after the point.
    pub fn decimal(&mut self, name: &str, digits: u8, scale: u8) -> &mut Column {
        self.column(name, Type::Decimal(digits, scale))
    }

    /// Text that the check `TABLE_COLUMN_check` holds to these labels.
    pub fn enumeration<'n>(
        &mut self,
        name: &str,
        labels: impl IntoIterator<Item = &'n str>,
    ) -> &mut Column {
        let column = self.string(name, 255);
        column.choices = Some(owned(labels));
        column
    }

    /// A column of one of the database's own types, as it is written in SQL.
    pub fn custom(&mut self, name: &str, type_name: &str) -> &mut Column {
        self.column(name, Type::Custom(type_name.into()))
    }

    /// Adds the index `TABLE_COLUMNS_index`.
    pub fn index<'n>(&mut self, columns: impl IntoIterator<Item = &'n str>) -> &mut Index {
        added!(self, Index, Index::new(&self.table, owned(columns), false))
    }

    /// Adds the unique index `TABLE_COLUMNS_unique`.
    pub fn unique<'n>(&mut self, columns: impl IntoIterator<Item = &'n str>) -> &mut Index {
        added!(self, Index, Index::new(&self.table, owned(columns), true))
    }

    /// Has `columns` refer to the `targets` of `table`.
    pub fn foreign_key<'n>(
        &mut self,
        columns: impl IntoIterator<Item = &'n str>,
        table: &str,
        targets: impl IntoIterator<Item = &'n str>,
    ) -> &mut ForeignKey {
        added!(
            self,
            ForeignKey,
            ForeignKey::new(owned(columns), table, owned(targets))
        )
    }

    /// Adds a condition, in SQL, that every row must meet.
    pub fn check(&mut self, name: &str, condition: &str) {
        self.entries
            .push(Entry::Check(name.into(), condition.into()));
    }

    /// Renames a column.
    pub fn rename_column(&mut self, old: &str, new: &str) {
        self.ready(Change::RenameColumn(old.into(), new.into()));
    }

    /// Renames an index.
    pub fn rename_index(&mut self, old: &str, new: &str) {
        self.ready(Change::RenameIndex(old.into(), new.into()));
    }

    /// Drops a column, with the indexes and foreign keys that have it.
    pub fn drop_column(&mut self, name: &str) {
        self.ready(Change::DropColumn(name.into()));
    }

    /// Drops an index, unique or not.
    pub fn drop_index(&mut self, name: &str) {
        self.ready(Change::DropIndex(name.into()));
    }

    /// Drops a foreign key or a check.
    pub fn drop_constraint(&mut self, name: &str) {
        self.ready(Change::DropConstraint(name.into()));
    }

    fn ready(&mut self, change: Change) {
        self.entries.push(Entry::Ready(change));
    }

    fn column(&mut self, name: &str, kind: Type) -> &mut Column {
        added!(self, Column, Box::new(Column::new(name, kind)))
    }

    /// What `describe` asks for, in its order, with a column's indexes and constraints after it.
    pub(super) fn changes(
        table: &str,
        dialect: Dialect,
        describe: impl FnOnce(&mut Self),
    ) -> Vec<Change> {
        let mut blueprint = Self {
            table: table.into(),
            entries: Vec::new(),
        };
        describe(&mut blueprint);
        let named = |name: &str, text: String| {
            Change::Constraint(format!(
                "CONSTRAINT {} {text}",
                spelling::name(name, dialect)
            ))
        };
        let foreign = |key: ForeignKey| {
            let name = key
                .name
                .clone()
                .unwrap_or_else(|| derived(table, &key.columns, "foreign"));
            named(&name, key.definition(dialect))
        };
        let (mut changes, mut primary) = (Vec::new(), Vec::new());
        for entry in blueprint.entries {
            match entry {
                Entry::Column(mut column) => {
                    let own = [column.name.clone()];
                    primary.extend(
                        (column.is_primary && column.kind != Type::Key)
                            .then(|| column.name.clone()),
                    );
                    let index = column
                        .index
                        .map(|is_unique| Change::Index(Index::new(table, own.to_vec(), is_unique)));
                    let key = column.reference.take().map(foreign);
                    let check = column.choices.take().map(|labels| {
                        let labels = Vec::from_iter(
                            labels.into_iter().map(|it| literal(&it.into(), dialect)),
                        );
                        let condition = format!(
                            "CHECK ({} IN ({}))",
                            spelling::names(&own, dialect),
                            labels.join(", ")
                        );
                        named(&derived(table, &own, "check"), condition)
                    });
                    changes.extend(
                        [Some(Change::Column(column)), index, key, check]
                            .into_iter()
                            .flatten(),
                    );
                }
                Entry::Index(index) => changes.push(Change::Index(index)),
                Entry::ForeignKey(key) => changes.push(foreign(key)),
                Entry::Check(name, condition) => {
                    changes.push(named(&name, format!("CHECK ({condition})")))
                }
                Entry::Ready(change) => changes.push(change),
            }
        }
        if !primary.is_empty() {
            changes.push(Change::Constraint(format!(
                "PRIMARY KEY ({})",
                spelling::names(&primary, dialect)
            )));
        }
        changes
    }
}

impl Index {
    fn new(table: &str, columns: Vec<String>, is_unique: bool) -> Self {
        let name = derived(table, &columns, if is_unique { "unique" } else { "index" });
        Self {
            name,
            columns,
            is_unique,
        }
    }

    /// Gives it another name.
    pub fn name(&mut self, name: &str) {
        self.name = name.into();
    }

    /// `on` stands between its name and its columns.
    pub(super) fn definition(&self, on: &str, dialect: Dialect) -> String {
        let unique = if self.is_unique { "UNIQUE " } else { "" };
        format!(
            "{unique}INDEX {}{on} ({})",
            spelling::name(&self.name, dialect),
            spelling::names(&self.columns, dialect)
        )
    }
}
