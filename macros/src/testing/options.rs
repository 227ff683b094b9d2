//! The options of a test or a group.

use proc_macro2::TokenStream;
use quote::quote;
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::{Expr, Ident, LitStr, Token, parenthesized};

const OF_BOTH: &str = "tags, timeout, retry, repeat, over, covers, plugin, skip, doubt";

#[derive(Default)]
pub(super) struct Options {
    /// Statements that fill in `options`.
    steps: TokenStream,
    /// libtest's reason for not running the test.
    pub(super) ignored: Option<String>,
    /// Whether the test is to be left out altogether.
    pub(super) is_silent: bool,
}

impl Options {
    pub(super) fn parse(input: TokenStream, is_group: bool) -> syn::Result<Self> {
        let (mut options, mut seen) = (Self::default(), Vec::new());
        let parser = syn::meta::parser(|meta| {
            let key = meta.path.require_ident()?.to_string();
            if seen.contains(&key) && key != "plugin" {
                return Err(meta.error(format_args!("{key} is given twice")));
            }
            check_form(&key, &meta)?;
            options.read(&key, &meta, is_group)?;
            seen.push(key);
            Ok(())
        });
        parser.parse2(input)?;
        Ok(options)
    }

    fn read(&mut self, key: &str, meta: &ParseNestedMeta<'_>, is_group: bool) -> syn::Result<()> {
        let field = meta.path.require_ident()?;
        let text = || meta.value()?.parse::<LitStr>();
        match (key, is_group) {
            ("tags" | "covers", _) => {
                let values = list::<LitStr>(meta)?;
                self.add(
                    quote!(options.#field.extend([#(#values),*].map(::std::string::String::from));),
                );
            }
            ("over", _) => {
                let values = list::<Ident>(meta)?.into_iter().map(transport);
                let values = values.collect::<syn::Result<Vec<_>>>()?;
                self.add(quote!(options.over.extend([#(#values),*]);));
            }
            ("timeout", _) => {
                let limit = seconds(meta)?;
                self.add(quote!(options.timeout = ::core::option::Option::Some(#limit);));
            }
            ("retry", _) => self.set(field, retry(meta)?),
            ("repeat", _) => self.set(field, repeat(meta)?),
            ("plugin", _) => {
                let plugin: Expr = meta.value()?.parse()?;
                self.add(quote!(options.plugins.push(::std::sync::Arc::new(#plugin));));
            }
            ("doubt", _) | ("heading" | "skip", true) => {
                let value = text()?;
                self.set(field, quote!(#value.into()));
            }
            ("skip", false) => {
                self.ignored = Some(text()?.value())
                    .filter(|it| !it.is_empty())
                    .or(Some("skipped".into()))
            }
            ("todo", false) => self.ignored = Some(format!("todo: {}", text()?.value())),
            ("ignore", false) => self.is_silent = true,
            ("asserts_elsewhere", false) => self.asserts_elsewhere(),
            ("panics", false) => {
                let text = meta.input.peek(Token![=]).then(text).transpose()?;
                self.panics(&text.map(|it| it.value()).unwrap_or_default());
            }
            (_, true) => return Err(meta.error(format_args!("expected one of heading, {OF_BOTH}"))),
            (_, false) => {
                return Err(meta.error(format_args!(
                    "expected one of {OF_BOTH}, todo, ignore, panics, asserts_elsewhere"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn add(&mut self, step: TokenStream) {
        self.steps.extend(step);
    }

    fn set(&mut self, field: &Ident, value: TokenStream) {
        self.add(quote!(options.#field = ::core::option::Option::Some(#value);));
    }

    pub(super) fn asserts_elsewhere(&mut self) {
        self.add(quote!(options.asserts_elsewhere = true;));
    }

    pub(super) fn panics(&mut self, text: &str) {
        self.add(quote!(options.panics = ::core::option::Option::Some(#text);));
    }

    /// A `fn(&mut Options)`.
    pub(super) fn function(&self) -> TokenStream {
        match &self.steps {
            steps if steps.is_empty() => quote!(|_| {}),
            steps => quote!(|options| { #steps }),
        }
    }
}

fn check_form(key: &str, meta: &ParseNestedMeta<'_>) -> syn::Result<()> {
    let (has_value, has_list) = (
        meta.input.peek(Token![=]),
        meta.input.peek(syn::token::Paren),
    );
    let form = match key {
        "tags" | "covers" | "over" | "repeat" if !has_list => "(…)",
        "timeout" | "plugin" | "doubt" | "heading" | "skip" | "todo" if !has_value => " = …",
        "retry" if has_value => ", or retry(attempts = 3)",
        "ignore" if has_value || has_list => " alone, or skip = \"why\"",
        "asserts_elsewhere" if has_value || has_list => " alone",
        _ => return Ok(()),
    };
    Err(meta.error(format_args!("write {key}{form}")))
}

pub(super) fn list<T: syn::parse::Parse>(meta: &ParseNestedMeta<'_>) -> syn::Result<Vec<T>> {
    let inner;
    parenthesized!(inner in meta.input);
    let values = Punctuated::<T, Token![,]>::parse_terminated(&inner)?;
    Ok(values.into_iter().collect())
}

fn seconds(meta: &ParseNestedMeta<'_>) -> syn::Result<TokenStream> {
    let value: Expr = meta.value()?.parse()?;
    Ok(quote!(::reactor_test::__private::seconds(#value)))
}

fn transport(name: Ident) -> syn::Result<TokenStream> {
    let variant = match &*name.to_string() {
        "in_process" => quote!(InProcess),
        "http1" => quote!(Http1),
        "http2" => quote!(Http2),
        "tls" => quote!(Tls),
        "http2_tls" => quote!(Http2Tls),
        _ => {
            let message = "expected one of in_process, http1, http2, tls, http2_tls";
            return Err(syn::Error::new(name.span(), message));
        }
    };
    Ok(quote!(::reactor_test::Transport::#variant))
}

fn retry(meta: &ParseNestedMeta<'_>) -> syn::Result<TokenStream> {
    let mut policy = quote!(::reactor_test::Retry::new());
    if meta.input.peek(syn::token::Paren) {
        meta.parse_nested_meta(|meta| {
            let name = meta.path.require_ident()?;
            let value = match &*name.to_string() {
                "pause" => seconds(&meta)?,
                "attempts" | "when" | "flaky" => {
                    let value: Expr = meta.value()?.parse()?;
                    quote!(#value)
                }
                _ => return Err(meta.error("expected one of attempts, pause, when, flaky")),
            };
            policy.extend(quote!(.#name(#value)));
            Ok(())
        })?;
    }
    Ok(policy)
}

fn repeat(meta: &ParseNestedMeta<'_>) -> syn::Result<TokenStream> {
    let (mut runs, mut tolerated) = (None::<Expr>, syn::parse_quote!(0));
    meta.parse_nested_meta(|meta| {
        match &*meta.path.require_ident()?.to_string() {
            "runs" => runs = Some(meta.value()?.parse()?),
            "tolerate" => tolerated = meta.value()?.parse::<Expr>()?,
            _ => return Err(meta.error("expected runs or tolerate")),
        }
        Ok(())
    })?;
    let runs = runs.ok_or_else(|| meta.error("repeat needs `runs = N`"))?;
    Ok(quote!(::reactor_test::Repeat::new(#runs).tolerate(#tolerated)))
}
