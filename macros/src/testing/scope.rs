//! What a module says of its tests: hooks, a group's options, and a suite.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::parse::Parser;
use syn::{Expr, ItemFn, ReturnType};

use super::{Options, body, call, register};

pub(crate) fn suite(options: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    syn::parse2::<syn::parse::Nothing>(options)?;
    let function: ItemFn = syn::parse2(item)?;
    let (name, text) = (&function.sig.ident, function.sig.ident.to_string());
    let entry = register(quote!(Suite(::core::module_path!(), #text, #name)));
    Ok(quote! {
        #function
        #entry
        // A second in one module is a compile error.
        #[allow(dead_code)]
        const ONE_SUITE_FOR_A_MODULE: () = ();
    })
}

pub(crate) fn group(options: TokenStream) -> syn::Result<TokenStream> {
    let options = Options::parse(options, true)?.function();
    Ok(register(quote!(Group(::core::module_path!(), #options))))
}

pub(crate) fn hook(
    moment: &str,
    options: TokenStream,
    item: TokenStream,
) -> syn::Result<TokenStream> {
    let function: ItemFn = syn::parse2(item)?;
    let mut priority: Expr = syn::parse_quote!(0);
    let parser = syn::meta::parser(|meta| match meta.path.is_ident("priority") {
        true => meta.value()?.parse().map(|value| priority = value),
        false => Err(meta.error("expected `priority = N`")),
    });
    parser.parse2(options)?;
    let name = &function.sig.ident;
    let call = call(quote!(#name), &function.sig, &[])?;
    let run = body(match (moment, &function.sig.output) {
        ("BeforeAll", ReturnType::Type(..)) => quote! {
            #[allow(unused_imports)]
            use ::reactor_test::__private::Plain as _;
            ::reactor_test::__private::Returned(#call).share();
        },
        _ => quote!(::reactor_test::__private::conclude(#call);),
    });
    let (moment, text) = (format_ident!("{moment}"), name.to_string());
    let line = quote_spanned!(name.span()=> ::core::line!());
    let entry = register(quote! {
        Hook(::reactor_test::__private::Hook {
            module: ::core::module_path!(),
            name: #text,
            file: ::core::file!(),
            line: #line,
            moment: ::reactor_test::__private::Moment::#moment,
            priority: #priority,
            run: #run,
        })
    });
    Ok(quote!(#function #entry))
}
