//! `#[derive(FromRow)]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DataStruct, DeriveInput, Fields};

use crate::{own_name, stated_name};

pub(crate) fn derive(input: &DeriveInput) -> syn::Result<TokenStream> {
    let Data::Struct(DataStruct {
        fields: Fields::Named(fields),
        ..
    }) = &input.data
    else {
        return Err(syn::Error::new(
            input.ident.span(),
            "FromRow needs a struct with named fields",
        ));
    };
    let mut reads = Vec::new();
    for (place, field) in fields.named.iter().enumerate() {
        let ident = &field.ident;
        let name = stated_name(&field.attrs, "row")?.or(ident.as_ref().map(own_name));
        let read = quote_spanned!(field.ty.span()=> take_near(#name, #place));
        reads.push(quote!(#ident: row.#read?));
    }
    let (name, (parameters, arguments, bounds)) = (&input.ident, input.generics.split_for_impl());
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::reactor_data::FromRow for #name #arguments #bounds {
            fn from_row(mut row: ::reactor_data::Row) -> ::reactor_data::Result<Self> {
                ::core::result::Result::Ok(Self { #(#reads),* })
            }
        }
    })
}
