//! The derives of `reactor-data`. Use them through that crate.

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

/// Lets an enum or a newtype be bound and read as a value.
///
/// A variant is stored as its name in snake case, or as `#[sql(name = "…")]`. That suits a text
/// column, and the enum types of PostgreSQL and MySQL. A newtype is stored as what it holds.
#[proc_macro_derive(SqlType, attributes(sql))]
pub fn sql_type(input: TokenStream) -> TokenStream {
    expand(sql_type::derive(&parse_macro_input!(input as DeriveInput)))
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
