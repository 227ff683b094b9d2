//! `#[derive(SqlType)]`.

use heck::ToSnakeCase;
use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DataEnum, DataStruct, DeriveInput, Fields};

use crate::{own_name, stated_name};

pub(crate) fn derive(input: &DeriveInput) -> syn::Result<TokenStream> {
    let name = &input.ident;
    let (write, read) = match &input.data {
        Data::Enum(variants) => labels(name, variants)?,
        Data::Struct(DataStruct {
            fields: Fields::Unnamed(fields),
            ..
        }) if fields.unnamed.len() == 1 => (
            quote!(value.0.into()),
            quote!(::reactor_data::FromValue::from_value(value).map(Self)),
        ),
        _ => {
            return Err(syn::Error::new(
                name.span(),
                "SqlType needs an enum, or a struct with one unnamed field",
            ));
        }
    };
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::core::convert::From<#name #arguments> for ::reactor_data::Value #bounds {
            fn from(value: #name #arguments) -> Self {
                #write
            }
        }

        #[automatically_derived]
        impl #parameters ::reactor_data::FromValue for #name #arguments #bounds {
            fn from_value(value: ::reactor_data::Value) -> ::core::option::Option<Self> {
                #read
            }
        }
    })
}

fn labels(name: &syn::Ident, data: &DataEnum) -> syn::Result<(TokenStream, TokenStream)> {
    let (mut variants, mut labels) = (Vec::new(), Vec::new());
    for variant in &data.variants {
        let label = stated_name(&variant.attrs, "sql")?;
        let label = label.unwrap_or_else(|| own_name(&variant.ident).to_snake_case());
        if !variant.fields.is_empty() {
            return Err(syn::Error::new_spanned(
                &variant.fields,
                "a variant with fields cannot be a label; store the enum in `Json`",
            ));
        } else if labels.contains(&label) {
            return Err(syn::Error::new(
                variant.ident.span(),
                format!("another variant is stored as {label:?} too"),
            ));
        }
        variants.push(&variant.ident);
        labels.push(label);
    }
    let write = quote!(Self::from(match value { #(#name::#variants => #labels,)* }));
    let read = quote! {
        match &*<::std::string::String as ::reactor_data::FromValue>::from_value(value)? {
            #(#labels => ::core::option::Option::Some(Self::#variants),)*
            _ => ::core::option::Option::None,
        }
    };
    Ok((write, read))
}
