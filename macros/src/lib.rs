//! The macros of `reactor-data`. Use them through that crate.

mod embed;
mod model;
mod row;
mod sql_type;

use proc_macro::TokenStream;
use syn::ext::IdentExt;
use syn::{Attribute, DeriveInput, Ident, LitStr, parse_macro_input};

/// Reads a struct from a row: each field from the column of its name, or of `#[row(name = "…")]`.
/// Further columns are ignored.
#[proc_macro_derive(FromRow, attributes(row))]
pub fn from_row(input: TokenStream) -> TokenStream {
    expand(row::derive(&parse_macro_input!(input as DeriveInput)))
}

/// Maps a struct to the table of `#[model(table = "…")]`, and gives each field a constant.
///
/// A field's `#[model(…)]` may have `key`, `assigned`, `name = "…"`, `generated`, `no_insert`,
/// `no_update` or `skip`. That of a `Related` has `belongs_to = "field"`, `has_one = "column"`,
/// `has_many = "column"` or `many_to_many("pivot", "own_column", "other_column")`.
#[proc_macro_derive(Model, attributes(model))]
pub fn model(input: TokenStream) -> TokenStream {
    expand(model::derive(&parse_macro_input!(input as DeriveInput)))
}

/// Lets an enum or a newtype be bound and read as a value.
///
/// A variant is stored as its name in snake case, or as `#[sql(name = "…")]`. That suits a text
/// column, and the enum types of PostgreSQL and MySQL. A newtype is stored as what it holds.
#[proc_macro_derive(SqlType, attributes(sql))]
pub fn sql_type(input: TokenStream) -> TokenStream {
    expand(sql_type::derive(&parse_macro_input!(input as DeriveInput)))
}

/// The `Migrations` in `database/migrations`, or in the folder given, from the package's own.
///
/// Each `.sql` file is one, and so is each `.rs` file, with its functions `up` and `down`. For cargo
/// to notice a new file, `build.rs` must print `cargo::rerun-if-changed=database/migrations`.
#[proc_macro]
pub fn migrations(input: TokenStream) -> TokenStream {
    expand(embed::expand(
        parse_macro_input!(input as Option<LitStr>),
        "Migrations",
        &["up", "down"],
    ))
}

/// The `Seeders` in `database/seeders`, as for [`migrations!`]. One in Rust has a function `run`.
#[proc_macro]
pub fn seeders(input: TokenStream) -> TokenStream {
    expand(embed::expand(
        parse_macro_input!(input as Option<LitStr>),
        "Seeders",
        &["run"],
    ))
}

fn expand(result: syn::Result<proc_macro2::TokenStream>) -> TokenStream {
    result.unwrap_or_else(syn::Error::into_compile_error).into()
}

/// The name that `#[marker(name = "…")]` gives, if there is one.
fn stated_name(attributes: &[Attribute], marker: &str) -> syn::Result<Option<String>> {
    let mut name = None;
    for attribute in attributes.iter().filter(|it| it.path().is_ident(marker)) {
        attribute.parse_nested_meta(|meta| match meta.path.is_ident("name") {
            true => {
                name = Some(meta.value()?.parse::<LitStr>()?.value());
                Ok(())
            }
            false => Err(meta.error("expected `name = \"…\"`")),
        })?;
    }
    Ok(name)
}

/// Without the `r#` of a keyword.
fn own_name(ident: &Ident) -> String {
    ident.unraw().to_string()
}
