//! `#[reactor_test::test]`.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, Ident, ItemFn, LitStr, Meta, Token};

use super::{Generated, Options, call, counting};

/// What the attributes below ours say.
#[derive(Default)]
struct Below {
    /// Each `#[case]`.
    cases: Vec<(Ident, Vec<TokenStream>)>,
    /// Each `#[cases]`.
    providers: Vec<Expr>,
    /// Those that the generated tests need too.
    shared: TokenStream,
    /// Whether there was an attribute that rstest would bind to the next case alone.
    has_mark: bool,
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    let mut function: ItemFn = syn::parse2(item)?;
    let mut options = Options::parse(options, false)?;
    let mut below = Below::default();
    for attribute in std::mem::take(&mut function.attrs) {
        function.attrs.extend(below.take(attribute, &mut options)?);
    }
    if options.is_silent {
        return Ok(quote!(#[allow(dead_code)] #function));
    } else if counting::count_in(&mut function.block) {
        options.asserts_elsewhere();
    }
    let (name, signature) = (&function.sig.ident, &function.sig);
    let conclude = |path, data: &[TokenStream]| {
        let call = call(path, signature, data)?;
        syn::Result::Ok(quote!(::reactor_test::__private::conclude(#call);))
    };
    let test = |name, is_nested| Generated {
        name,
        place: Ident::span(name),
        is_nested,
        options: &options,
        attributes: below.shared.clone(),
    };
    let provided = |path| {
        let (providers, run) = (&below.providers, conclude(path, &[quote!(item)])?);
        syn::Result::Ok(quote! {
            ::reactor_test::__private::each(
                ::reactor_test::Cases::default() #(.union(#providers))*,
                |item| ::std::boxed::Box::pin(async move { #run }),
            )
        })
    };
    if below.cases.is_empty() {
        let (test, items) = (test(name, false), function.to_token_stream());
        return Ok(match below.providers.is_empty() {
            true => test.single(items, conclude(quote!(#name), &[])?),
            false => test.with(items, provided(quote!(#name))?),
        });
    }
    let mut tests = TokenStream::new();
    for (case, data) in &below.cases {
        tests.extend(test(case, true).single(quote!(), conclude(quote!(super::#name), data)?));
    }
    if !below.providers.is_empty() {
        let rest = Ident::new("cases", name.span());
        tests.extend(test(&rest, true).with(quote!(), provided(quote!(super::#name))?));
    }
    let tests = super::inline::module_of(name, tests);
    Ok(quote!(#[cfg(test)] #function #tests))
}

impl Below {
    /// Gives back an attribute that is the function's own.
    fn take(
        &mut self,
        attribute: Attribute,
        options: &mut Options,
    ) -> syn::Result<Option<Attribute>> {
        let path = Vec::from_iter(attribute.path().segments.iter().map(|it| &it.ident));
        self.has_mark |= path[0] == "ignore" || path[0] == "should_panic";
        match (&*path[0].to_string(), &path[1..]) {
            ("case", [] | [_]) if self.has_mark => {
                let message = "#[ignore] and #[should_panic] hold for every case, and go after the last; a case that differs needs a test of its own";
                return Err(syn::Error::new_spanned(attribute, message));
            }
            ("case", [] | [_]) => {
                let number = self.cases.len() + 1;
                let numbered = format_ident!("case_{number}", span = attribute.path().span());
                let name = path.get(1).map_or(numbered, |&name| name.clone());
                let data =
                    attribute.parse_args_with(Punctuated::<Expr, Token![,]>::parse_terminated)?;
                self.cases
                    .push((name, data.iter().map(Expr::to_token_stream).collect()));
            }
            ("cases", []) => self.providers.push(attribute.parse_args()?),
            ("should_panic", []) => options.panics(&text_of(&attribute)?.unwrap_or_default()),
            ("ignore", []) => {
                options.ignored = Some(text_of(&attribute)?.unwrap_or("skipped".into()))
            }
            ("allow", []) => {
                attribute.to_tokens(&mut self.shared);
                return Ok(Some(attribute));
            }
            _ => return Ok(Some(attribute)),
        }
        Ok(None)
    }
}

/// Of `#[name = "text"]` or `#[name(expected = "text")]`.
fn text_of(attribute: &Attribute) -> syn::Result<Option<String>> {
    let value = match &attribute.meta {
        Meta::Path(_) => return Ok(None),
        Meta::NameValue(pair) => pair.value.clone(),
        Meta::List(list) => list.parse_args::<syn::MetaNameValue>()?.value,
    };
    Ok(Some(
        syn::parse2::<LitStr>(value.to_token_stream())?.value(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_named() {
        let error = |options: &str, item: &str| {
            let expanded = expand(options.parse().unwrap(), item.parse().unwrap());
            expanded.unwrap_err().to_string()
        };
        assert!(error("tag(\"a\")", "fn a() {}").starts_with("expected one of tags, "));
        assert_eq!(error("retry, retry", "fn a() {}"), "retry is given twice");
        assert_eq!(
            error("repeat(tolerate = 1)", "fn a() {}"),
            "repeat needs `runs = N`"
        );
        assert_eq!(
            error("retry = 3", "fn a() {}"),
            "write retry, or retry(attempts = 3)"
        );
        assert_eq!(error("skip", "fn a() {}"), "write skip = …");
        assert_eq!(error("tags = \"a\"", "fn a() {}"), "write tags(…)");
        assert!(error("", "#[case(1)] #[ignore] #[case(2)] fn a(n: u8) {}").contains("every case"));
        assert!(error("over(h3)", "fn a() {}").contains("http2_tls"));
        assert_eq!(
            error("", "#[case(1, 2)] fn a(n: u8) {}"),
            "this gives 2 values, and the function takes 1"
        );
    }
}
