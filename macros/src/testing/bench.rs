//! `#[reactor_test::bench]`.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::parse::Parser;
use syn::{Expr, ItemFn, Path};

use super::inline::module_of;
use super::options::list;
use super::{Generated, Options};

pub(crate) fn expand(input: TokenStream, item: TokenStream) -> syn::Result<TokenStream> {
    let function: ItemFn = syn::parse2(item)?;
    let name = &function.sig.ident;
    let (mut rivals, mut arguments, mut settings) = (Vec::new(), Vec::new(), TokenStream::new());
    let parser = syn::meta::parser(|meta| {
        let key = meta.path.require_ident()?;
        match &*key.to_string() {
            "against" => rivals = list::<Path>(&meta)?,
            "args" => arguments = list::<Expr>(&meta)?,
            "warmup" | "calls" | "iterations" => {
                let value: Expr = meta.value()?.parse()?;
                settings.extend(quote!(bench.#key = #value;));
            }
            _ => return Err(meta.error("expected one of against, args, warmup, calls, iterations")),
        }
        Ok(())
    });
    parser.parse2(input)?;
    rivals.insert(0, name.clone().into());
    let titles = rivals
        .iter()
        .map(|it| it.to_token_stream().to_string().replace(' ', ""));
    let names = Vec::from_iter((0..arguments.len()).map(|index| format_ident!("argument_{index}")));
    let wait = function.sig.asyncness.map(|_| quote!(.await));
    let arms = rivals.iter().enumerate().map(|(index, rival)| {
        quote! {
            #index => for (#(#names,)*) in inputs.drain(..) {
                ::core::hint::black_box(#rival(#(::core::hint::black_box(#names)),*) #wait);
            }
        }
    });
    // The arguments are copied before the clock starts.
    let statements = quote! {
        let mut bench = ::reactor_test::__private::Bench::new(&[#(#titles),*]);
        #settings
        let arguments = (#(#arguments,)*);
        while let ::core::option::Option::Some((which, calls)) = bench.round() {
            let mut inputs = ::std::vec![::core::clone::Clone::clone(&arguments); calls];
            let began = ::std::time::Instant::now();
            match which {
                #(#arms)*
                _ => {}
            }
            bench.took(began.elapsed());
        }
        bench.report();
    };
    let mut options = Options::default();
    options.asserts_elsewhere();
    options.add(quote!(options.tags.push("benchmark".into());));
    let test = Generated {
        name: &format_ident!("compared"),
        place: name.span(),
        is_nested: true,
        options: &options,
        attributes: quote!(),
    };
    let module = module_of(
        &format_ident!("{}_bench", name.unraw()),
        test.single(quote!(), statements),
    );
    Ok(quote!(#function #module))
}
