//! Tests that stand on the function that they test, and tests that are found by their names.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, Ident, ImplItem, Item, ItemFn, ItemImpl, Meta, Signature, Token, Type};

use super::{Generated, Options, call, counting};

const PREFIXES: [&str; 3] = ["test_", "it_", "should_"];

/// `(arguments) => expected`.
struct Row {
    arguments: Vec<TokenStream>,
    expected: Expr,
}

impl Parse for Row {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        if !input.peek(syn::token::Paren) {
            return Err(
                input.error("expected `(arguments) => value`, or `(arguments) => |it| check`")
            );
        }
        let inner;
        syn::parenthesized!(inner in input);
        let arguments = Punctuated::<Expr, Token![,]>::parse_terminated(&inner)?;
        input.parse::<Token![=>]>()?;
        Ok(Self {
            arguments: arguments.iter().map(Expr::to_token_stream).collect(),
            expected: input.parse()?,
        })
    }
}

pub(crate) fn expand(first: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    let mut function: ItemFn = syn::parse2(item)?;
    if let Some(receiver) = function.sig.receiver() {
        let message =
            "for a method, put #[cfg_attr(test, reactor_test::discover)] on its impl block";
        return Err(syn::Error::new_spanned(receiver, message));
    }
    let mut rows = vec![syn::parse2(first)?];
    rows.extend(take_rows(&mut function.attrs)?);
    let name = &function.sig.ident;
    let module = format_ident!("{}_inline", name.unraw());
    let tests = tests(&module, quote!(super::#name), &function.sig, rows)?;
    Ok(quote!(#function #tests))
}

/// Removes our attributes, also from inside a `cfg_attr`, which in an `impl` is not yet resolved.
fn take_rows(attributes: &mut Vec<Attribute>) -> syn::Result<Vec<Row>> {
    let mut rows = Vec::new();
    for attribute in std::mem::take(attributes) {
        let inner = attribute.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
        let metas = match inner {
            Ok(inner) if attribute.path().is_ident("cfg_attr") => {
                inner.into_iter().skip(1).collect()
            }
            _ => vec![attribute.meta.clone()],
        };
        let is_ours = |meta: &Meta| {
            let path = &meta.path().segments;
            path.len() > 1 && path.last().is_some_and(|it| it.ident == "inline")
        };
        if !metas.iter().all(is_ours) {
            attributes.push(attribute);
            continue;
        }
        for meta in metas {
            rows.push(meta.require_list()?.parse_args()?);
        }
    }
    Ok(rows)
}

fn tests(
    module: &Ident,
    path: TokenStream,
    signature: &Signature,
    rows: Vec<Row>,
) -> syn::Result<TokenStream> {
    let mut tests = TokenStream::new();
    for (
        index,
        Row {
            arguments,
            expected,
        },
    ) in rows.into_iter().enumerate()
    {
        let (call, place) = (call(path.clone(), signature, &arguments)?, expected.span());
        let mut check: syn::Block = match expected {
            Expr::Closure(check) => {
                syn::parse_quote!({ ::reactor_test::__private::judge(#call, #check); })
            }
            value => {
                let expect = quote_spanned!(place=> ::reactor_test::expect(#call));
                syn::parse_quote!({ #expect.to_be(#value); })
            }
        };
        let mut options = Options::default();
        if counting::count_in(&mut check) {
            options.asserts_elsewhere();
        }
        let test = Generated {
            name: &format_ident!("case_{}", index + 1),
            place,
            is_nested: true,
            options: &options,
            attributes: quote!(),
        };
        tests.extend(test.single(quote!(), quote!(#check)));
    }
    Ok(module_of(module, tests))
}

pub(super) fn module_of(name: &Ident, tests: TokenStream) -> TokenStream {
    quote! {
        #[cfg(test)]
        mod #name {
            #[allow(unused_imports)]
            use super::*;

            #tests
        }
    }
}

pub(crate) fn discover(options: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    syn::parse2::<syn::parse::Nothing>(options)?;
    match syn::parse2(item)? {
        Item::Impl(block) => in_impl(block),
        mut module @ Item::Mod(_) => {
            mark_by_name(&mut module);
            Ok(quote!(#module))
        }
        other => Err(syn::Error::new_spanned(
            other,
            "expected a module or an impl block",
        )),
    }
}

fn mark_by_name(item: &mut Item) {
    match item {
        Item::Mod(module) => {
            (module.content.iter_mut().flat_map(|it| &mut it.1)).for_each(mark_by_name)
        }
        Item::Fn(function) => {
            let name = function.sig.ident.to_string();
            let is_test = |it: &Attribute| {
                it.path()
                    .segments
                    .last()
                    .is_some_and(|it| it.ident == "test")
            };
            if PREFIXES.iter().any(|it| name.starts_with(it)) && !function.attrs.iter().any(is_test)
            {
                function
                    .attrs
                    .insert(0, syn::parse_quote!(#[::reactor_test::test]));
            }
        }
        _ => {}
    }
}

fn in_impl(mut block: ItemImpl) -> syn::Result<TokenStream> {
    let named = match &*block.self_ty {
        Type::Path(it) => it.path.segments.last().map(|it| it.ident.clone()),
        _ => None,
    };
    let owner =
        named.ok_or_else(|| syn::Error::new_spanned(&block.self_ty, "expected a named type"))?;
    let prefix = heck::AsSnakeCase(owner.to_string());
    let mut modules = TokenStream::new();
    for item in &mut block.items {
        if let ImplItem::Fn(function) = item
            && let rows = take_rows(&mut function.attrs)?
            && !rows.is_empty()
        {
            let name = &function.sig.ident;
            let module = format_ident!("{}_{}_inline", prefix.to_string(), name.unraw());
            modules.extend(tests(&module, quote!(#owner::#name), &function.sig, rows)?);
        }
    }
    Ok(quote!(#block #modules))
}
