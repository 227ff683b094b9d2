//! The attributes of `reactor-test`.

pub(crate) mod bench;
mod counting;
pub(crate) mod inline;
mod options;
pub(crate) mod scope;
pub(crate) mod test;

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{FnArg, Ident, Signature};

use self::options::Options;

/// A call with `data` as its first arguments, and fixtures for the rest.
fn call(
    path: TokenStream,
    signature: &Signature,
    data: &[TokenStream],
) -> syn::Result<TokenStream> {
    if data.len() > signature.inputs.len() {
        let (given, taken) = (data.len(), signature.inputs.len());
        let message = format!("this gives {given} values, and the function takes {taken}");
        return Err(syn::Error::new_spanned(&data[taken], message));
    }
    let fixtures = signature.inputs.iter().skip(data.len()).map(|input| {
        let span = match input {
            FnArg::Typed(typed) => typed.ty.span(),
            FnArg::Receiver(receiver) => receiver.span(),
        };
        quote_spanned!(span=> ::reactor_test::fixture().await)
    });
    let wait = signature.asyncness.map(|_| quote!(.await));
    Ok(quote!(#path(#(#data,)* #(#fixtures),*) #wait))
}

/// Puts one of the variants of `Entry` into the binary's list.
fn register(entry: TokenStream) -> TokenStream {
    quote! {
        const _: () = {
            #[::reactor_test::__private::linkme::distributed_slice(::reactor_test::__private::ENTRIES)]
            #[linkme(crate = ::reactor_test::__private::linkme)]
            static ENTRY: ::reactor_test::__private::Entry = ::reactor_test::__private::Entry::#entry;
        };
    }
}

/// What the kit runs on an executor, as often as it needs.
fn body(statements: TokenStream) -> TokenStream {
    quote!(|| ::std::boxed::Box::pin(async move { #statements }))
}

/// One of libtest's tests.
struct Generated<'g> {
    name: &'g Ident,
    /// Where it is reported to be.
    place: Span,
    /// Whether its module was made for it, and so is no group.
    is_nested: bool,
    options: &'g Options,
    attributes: TokenStream,
}

impl Generated<'_> {
    /// `sets` is an expression for its data sets.
    fn with(&self, items: TokenStream, sets: TokenStream) -> TokenStream {
        let Self {
            name,
            is_nested,
            attributes,
            options,
            ..
        } = self;
        let (text, line) = (
            name.to_string(),
            quote_spanned!(self.place=> ::core::line!()),
        );
        let entry = register(quote!(Test(&DEFINITION)));
        let ignore = (options.ignored.as_ref()).map(|why| quote!(#[ignore = #why]));
        let (skipped, options) = (
            options.ignored.as_deref().unwrap_or_default(),
            options.function(),
        );
        quote! {
            #[::core::prelude::v1::test]
            #ignore
            #attributes
            fn #name() {
                static DEFINITION: ::reactor_test::__private::Definition =
                    ::reactor_test::__private::Definition {
                        module: ::core::module_path!(),
                        name: #text,
                        file: ::core::file!(),
                        line: #line,
                        is_nested: #is_nested,
                        skipped: #skipped,
                        options: #options,
                    };
                #entry
                #items
                ::reactor_test::__private::run(&DEFINITION, || #sets);
            }
        }
    }

    fn single(&self, items: TokenStream, statements: TokenStream) -> TokenStream {
        let body = body(statements);
        self.with(items, quote!(::reactor_test::__private::single(#body)))
    }
}
