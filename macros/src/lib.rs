//! The macros of `reactor-data` and `reactor-test`. Use them through those crates.

mod embed;
mod model;
mod row;
mod sql_type;
mod testing;

use proc_macro::TokenStream;
use proc_macro2::TokenStream as Tokens;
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

/// Makes a test of a function, sync or async. Its arguments are fixtures.
///
/// The options are `tags(…)`, `timeout = seconds`, `retry`, `retry(…)`, `repeat(…)`, `over(…)`,
/// `covers(…)`, `plugin = …`, `panics`, `panics = "text"`, `asserts_elsewhere`, `skip = "why"`,
/// `todo = "why"`, `doubt = "why"` and `ignore`. Below it, `#[case(…)]`, `#[case::name(…)]` and
/// `#[cases(provider())]` give its first arguments.
#[proc_macro_attribute]
pub fn test(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(testing::test::expand, options, item)
}

/// Tests the function that it stands on: `(arguments) => expected`, or `(arguments) => |it| check`.
#[proc_macro_attribute]
pub fn inline(row: TokenStream, item: TokenStream) -> TokenStream {
    attribute(testing::inline::expand, row, item)
}

/// On a module, makes tests of its `test_`, `it_` and `should_` functions. On an `impl` block, finds
/// the inline tests of its functions.
#[proc_macro_attribute]
pub fn discover(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(testing::inline::discover, options, item)
}

/// Times the function that it stands on `against(others…)`, on `args(…)`. `warmup`, `calls` and
/// `iterations` may be set.
#[proc_macro_attribute]
pub fn bench(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(testing::bench::expand, options, item)
}

/// Makes the `Suite` that the function gives that of its module, and of the modules in it.
#[proc_macro_attribute]
pub fn suite(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(testing::scope::suite, options, item)
}

/// Gives the tests of its module a `heading = "…"`, or any of `tags`, `timeout`, `retry`, `repeat`,
/// `over`, `covers`, `plugin`, `skip` and `doubt`.
#[proc_macro]
pub fn group(options: TokenStream) -> TokenStream {
    expand(testing::scope::group(options.into()))
}

/// Runs before each test of its module, with that test's fixtures. A higher `priority` runs first.
#[proc_macro_attribute]
pub fn before_each(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(
        |a, b| testing::scope::hook("BeforeEach", a, b),
        options,
        item,
    )
}

/// Runs after each test of its module, with that test's fixtures. A higher `priority` runs first.
#[proc_macro_attribute]
pub fn after_each(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(
        |a, b| testing::scope::hook("AfterEach", a, b),
        options,
        item,
    )
}

/// Runs once before the tests of its module, which get what it returns as a `Shared`.
#[proc_macro_attribute]
pub fn before_all(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(
        |a, b| testing::scope::hook("BeforeAll", a, b),
        options,
        item,
    )
}

/// Runs once after the tests of its module.
#[proc_macro_attribute]
pub fn after_all(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute(|a, b| testing::scope::hook("AfterAll", a, b), options, item)
}

fn attribute(
    work: fn(Tokens, Tokens) -> syn::Result<Tokens>,
    options: TokenStream,
    item: TokenStream,
) -> TokenStream {
    expand(work(options.into(), item.into()))
}

fn expand(result: syn::Result<Tokens>) -> TokenStream {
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
