//! `#[derive(Model)]`.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{
    Data, DataStruct, DeriveInput, Error, Field, Fields, GenericArgument, Ident, LitStr,
    PathArguments, Result, Token, Type,
};

use crate::own_name;

/// A field, and what its attributes say.
struct Member<'f> {
    field: &'f Field,
    ident: &'f Ident,
    name: String,
    key: Option<Span>,
    assigned: Option<Span>,
    is_inserted: bool,
    is_updated: bool,
    is_skipped: bool,
    relation: Option<Relation>,
}

enum Relation {
    /// With the field that has the other's key.
    BelongsTo(LitStr),
    /// With its `Link`.
    Other(TokenStream),
}

/// The `T` of `Wrapper<T>`.
fn inside<'t>(wrapper: &str, outer: &'t Type) -> Option<&'t Type> {
    let Type::Path(path) = outer else { return None };
    match &path
        .path
        .segments
        .last()
        .filter(|it| it.ident == wrapper)?
        .arguments
    {
        PathArguments::AngleBracketed(all)
            if let Some(GenericArgument::Type(inner)) = all.args.first() =>
        {
            Some(inner)
        }
        _ => None,
    }
}

impl<'f> Member<'f> {
    fn read(field: &'f Field, ident: &'f Ident) -> Result<Self> {
        let mut member = Self {
            field,
            ident,
            name: own_name(ident),
            key: None,
            assigned: None,
            is_inserted: true,
            is_updated: true,
            is_skipped: false,
            relation: None,
        };
        let mut count = 0;
        for attribute in field.attrs.iter().filter(|it| it.path().is_ident("model")) {
            attribute.parse_nested_meta(|meta| {
                member.take(&meta)?;
                count += 1;
                match count > 1 && !member.is_column() {
                    true => Err(meta.error("a relation or a skipped field has no other attribute")),
                    false => Ok(()),
                }
            })?;
        }
        match (member.key, member.assigned) {
            (None, Some(span)) => Err(Error::new(span, "`assigned` goes with `key`")),
            _ if member.is_column() && inside("Related", &field.ty).is_some() => Err(Error::new(
                ident.span(),
                "a relation needs `belongs_to`, `has_one`, `has_many` or `many_to_many`",
            )),
            _ => Ok(member),
        }
    }

    fn take(&mut self, meta: &ParseNestedMeta<'_>) -> Result<()> {
        let text = || meta.value()?.parse::<LitStr>();
        let word = meta
            .path
            .get_ident()
            .map(Ident::to_string)
            .unwrap_or_default();
        match &*word {
            "key" => (self.key, self.is_updated) = (Some(meta.path.span()), false),
            "assigned" => self.assigned = Some(meta.path.span()),
            "no_insert" => self.is_inserted = false,
            "no_update" => self.is_updated = false,
            "generated" => (self.is_inserted, self.is_updated) = (false, false),
            "skip" => self.is_skipped = true,
            "name" => match text()? {
                name if name.value().is_empty() || name.value().contains('.') => return Err(Error::new(name.span(), "a column's name cannot be empty, or have a dot")),
                name => self.name = name.value(),
            },
            "belongs_to" => self.relation = Some(Relation::BelongsTo(text()?)),
            "has_one" | "has_many" => self.relation = Some(text().map(|it| Relation::Other(quote!(Column(#it))))?),
            "many_to_many" => {
                let names = (|| {
                    let content;
                    syn::parenthesized!(content in meta.input);
                    Punctuated::<LitStr, Token![,]>::parse_terminated(&content)
                })();
                let expected = || Error::new(meta.path.span(), "expected `many_to_many(\"pivot\", \"own_column\", \"other_column\")`");
                let names = names.ok().filter(|it| it.len() == 3).ok_or_else(expected)?;
                self.relation = Some(Relation::Other(quote!(Pivot(#names))));
            }
            _ => return Err(meta.error("expected key, assigned, name, generated, no_insert, no_update, skip, belongs_to, has_one, has_many or many_to_many")),
        }
        if !meta.input.is_empty() && !meta.input.peek(Token![,]) {
            return Err(meta.error(format_args!(
                "expected a comma, since `{word}` takes nothing more"
            )));
        }
        let is_list = inside("Related", &self.field.ty).map(|it| inside("Vec", it).is_some());
        match &*word {
            "has_many" | "many_to_many" if is_list != Some(true) => {
                Err(meta.error("this needs a field of type `Related<Vec<M>>`"))
            }
            "belongs_to" | "has_one" if is_list != Some(false) => {
                Err(meta.error("this needs a field of type `Related<M>` or `Related<Option<M>>`"))
            }
            _ => Ok(()),
        }
    }

    fn is_column(&self) -> bool {
        !self.is_skipped && self.relation.is_none()
    }

    fn constant(&self) -> Ident {
        Ident::new(&own_name(self.ident).to_uppercase(), self.ident.span())
    }

    fn plain_type(&self) -> &Type {
        inside("Option", &self.field.ty).unwrap_or(&self.field.ty)
    }
}

fn table_of(input: &DeriveInput) -> Result<String> {
    let mut table = None;
    for attribute in input.attrs.iter().filter(|it| it.path().is_ident("model")) {
        attribute.parse_nested_meta(|meta| match meta.path.is_ident("table") {
            true => meta
                .value()?
                .parse::<LitStr>()
                .map(|it| table = Some(it.value())),
            false => Err(meta.error("expected `table = \"…\"`")),
        })?;
    }
    table.ok_or_else(|| {
        Error::new(
            input.ident.span(),
            "a model needs `#[model(table = \"…\")]`",
        )
    })
}

pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let model = &input.ident;
    let (
        Data::Struct(DataStruct {
            fields: Fields::Named(fields),
            ..
        }),
        true,
    ) = (&input.data, input.generics.params.is_empty())
    else {
        return Err(Error::new(
            model.span(),
            "a model is a struct with named fields and no generics",
        ));
    };
    let table = table_of(input)?;
    let members = fields
        .named
        .iter()
        .filter_map(|it| Some(Member::read(it, it.ident.as_ref()?)));
    let members = members.collect::<Result<Vec<_>>>()?;
    let (columns, others): (Vec<_>, Vec<_>) = members.iter().partition(|it| it.is_column());
    let key = columns.iter().position(|it| it.key.is_some());
    let key =
        key.ok_or_else(|| Error::new(model.span(), "a model needs a field with `#[model(key)]`"))?;

    let (mut mapped, mut reads, mut values, mut constants, mut relations) =
        (vec![], vec![], vec![], vec![], vec![]);
    for (place, column) in columns.iter().enumerate() {
        let Member {
            field: Field { ty, vis, .. },
            ident,
            name,
            is_inserted,
            is_updated,
            ..
        } = column;
        if let Some(span) = column.key.filter(|_| place != key) {
            return Err(Error::new(span, "a model has only one key"));
        } else if columns[..place].iter().any(|it| it.name == *name) {
            return Err(Error::new(
                ident.span(),
                format!("two fields have the column {name}"),
            ));
        }
        let (path, constant, plain) = (
            format!("{table}.{name}"),
            column.constant(),
            column.plain_type(),
        );
        let doc = format!("The column `{path}`.");
        mapped.push(quote!(::reactor_data::model::Mapped { name: #name, path: #path, is_inserted: #is_inserted, is_updated: #is_updated }));
        let read = quote_spanned!(ty.span()=> take_near(#name, #place));
        reads.push(quote!(#ident: row.#read?));
        let copy = quote!(::core::clone::Clone::clone(&self.#ident));
        values.push(quote_spanned!(ty.span()=> #place => <#ty as ::core::convert::Into<::reactor_data::Value>>::into(#copy)));
        constants.push(quote!(#[doc = #doc] #vis const #constant: ::reactor_data::model::Field<#plain> = ::reactor_data::model::Field::new(#path);));
    }
    for member in others {
        let Member {
            field: Field { ty, vis, .. },
            ident,
            ..
        } = member;
        reads.push(quote_spanned!(ty.span()=> #ident: ::core::default::Default::default()));
        let (own, link) = match &member.relation {
            None => continue,
            Some(Relation::Other(link)) => (key, link.clone()),
            Some(Relation::BelongsTo(name)) => {
                let place = columns
                    .iter()
                    .position(|it| own_name(it.ident) == name.value() || it.name == name.value());
                (
                    place.ok_or_else(|| {
                        Error::new(name.span(), format!("{model} has no such column"))
                    })?,
                    quote!(Key),
                )
            }
        };
        let (name, constant, shape) = (
            format!("{model}.{}", member.name),
            member.constant(),
            inside("Related", ty),
        );
        let doc = format!("The relation `{name}`.");
        constants.push(quote_spanned!(ty.span()=> #[doc = #doc] #vis const #constant: ::reactor_data::model::Relation<Self, #shape> =
            ::reactor_data::model::Relation::new(#name, #own, ::reactor_data::model::Link::#link, |it| &mut it.#ident);));
        relations.push(constant);
    }
    let (key_type, is_assigned) = (columns[key].plain_type(), columns[key].assigned.is_some());
    Ok(quote! {
        #[allow(dead_code)]
        impl #model { #(#constants)* }

        #[automatically_derived]
        impl ::reactor_data::FromRow for #model {
            fn from_row(mut row: ::reactor_data::Row) -> ::reactor_data::Result<Self> {
                ::core::result::Result::Ok(Self { #(#reads),* })
            }
        }

        #[automatically_derived]
        impl ::reactor_data::Model for #model {
            type Key = #key_type;

            const MAPPING: ::reactor_data::model::Mapping = ::reactor_data::model::Mapping {
                table: #table, columns: &[#(#mapped),*], key: #key, is_assigned: #is_assigned,
            };

            fn column_value(&self, index: usize) -> ::reactor_data::Value {
                match index { #(#values,)* _ => ::reactor_data::Value::Null }
            }

            fn introduce(_models: &mut [Self]) {
                #(Self::#relations.introduce(_models);)*
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_named_where_it_is() {
        for (field, place, message) in [
            ("#[model(nmae = \"a\")] a: i64", "nmae", "expected key,"),
            ("#[model(key)] a: i64", "key", "a model has only one key"),
            (
                "#[model(assigned)] a: i64",
                "assigned",
                "`assigned` goes with",
            ),
            ("#[model(name = \"id\")] a: i64", "a", "two fields have"),
            ("a: Related<B>", "a", "a relation needs"),
            (
                "#[model(belongs_to = \"b_id\")] a: Related<B>",
                "\"b_id\"",
                "A has no such column",
            ),
            (
                "#[model(has_many = \"x\")] a: Vec<B>",
                "has_many = \"x\"",
                "this needs a field of type",
            ),
            (
                "#[model(many_to_many = \"x\")] a: Related<Vec<B>>",
                "many_to_many",
                "expected `many_to_many(",
            ),
        ] {
            let text =
                format!("#[model(table = \"a\")] struct A {{ #[model(key)] id: i64, {field} }}");
            let error = derive(&syn::parse_str(&text).unwrap()).unwrap_err();
            assert!(error.to_string().starts_with(message), "{error}");
            assert_eq!(&text[error.span().byte_range()], place);
        }
    }
}
