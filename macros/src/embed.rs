//! `migrations!` and `seeders!`: compile a folder's files into the program.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::LitStr;

/// `kind` is the type to make, and `functions` are what each file in Rust must have.
pub(crate) fn expand(
    folder: Option<LitStr>,
    kind: &str,
    functions: &[&str],
) -> syn::Result<TokenStream> {
    let folder = folder.unwrap_or_else(|| {
        LitStr::new(
            &format!("database/{}", kind.to_lowercase()),
            Span::call_site(),
        )
    });
    let whole =
        Path::new(&env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join(folder.value());
    let fault = |why: String| syn::Error::new(folder.span(), why);
    // A build that lacks the folder would otherwise find nothing to migrate, and say so happily.
    let paths = files(&whole)
        .map_err(|cause| fault(format!("cannot read {}: {cause}", whole.display())))?;
    let (mut modules, mut calls) = (Vec::new(), Vec::new());
    for (index, path) in paths.iter().enumerate() {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let (Some(name), Some(path)) = (path.file_stem().and_then(|it| it.to_str()), path.to_str())
        else {
            return Err(fault(format!(
                "the name of {} is not UTF-8",
                path.display()
            )));
        };
        let entries = if extension == "rs" {
            let (module, functions) = (
                format_ident!("file_{index}"),
                functions.iter().map(|it| format_ident!("{it}")),
            );
            modules.push(quote!(#[path = #path] mod #module;));
            quote!(::core::option::Option::Some([#(|it| ::std::boxed::Box::pin(#module::#functions(it))),*]))
        } else if extension == "sql" {
            quote!(::core::option::Option::None)
        } else {
            continue;
        };
        calls.push(quote!(.file(#name, ::core::include_bytes!(#path), #entries)));
    }
    let kind = format_ident!("{kind}");
    Ok(quote!({
        #(#modules)*
        ::reactor_data::#kind::from_folder(#folder) #(#calls)*
    }))
}

/// In name order, without what editors leave behind.
fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        paths.extend(
            (!entry.file_name().as_encoded_bytes().starts_with(b".")).then(|| entry.path()),
        );
    }
    paths.sort();
    Ok(paths)
}
