//! Has the standard assert macros in a test's body count as its assertions.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, Ident, Item, Macro, Stmt, parse_quote};

/// Rewrites `block`, and says whether it has assertions that cannot be counted as they run.
pub(super) fn count_in(block: &mut Block) -> bool {
    let mut counter = Counter::default();
    counter.visit_block_mut(block);
    if counter.has_counted {
        // Other threads have no test of their own, and count here.
        let [counter, watch]: [Stmt; 2] = [
            parse_quote! {
                static REACTOR_STRAYS: ::reactor_test::__private::Strays =
                    ::reactor_test::__private::Strays::new();
            },
            parse_quote!(let _strays = REACTOR_STRAYS.watch();),
        ];
        // Items stay first, as clippy wants.
        let items = block
            .stmts
            .iter()
            .take_while(|it| matches!(it, Stmt::Item(_)))
            .count();
        block.stmts.splice(items..items, [counter, watch]);
    }
    counter.has_uncounted
}

#[derive(Default)]
struct Counter {
    has_counted: bool,
    has_uncounted: bool,
}

fn is_assertion(name: &Ident) -> bool {
    let name = name.to_string();
    name.trim_start_matches("debug_").starts_with("assert")
}

fn has_assertion(tokens: TokenStream) -> bool {
    let tokens = Vec::from_iter(tokens);
    tokens
        .iter()
        .enumerate()
        .any(|(index, it)| match (it, tokens.get(index + 1)) {
            (TokenTree::Group(group), _) => has_assertion(group.stream()),
            (TokenTree::Ident(name), Some(TokenTree::Punct(mark))) => {
                mark.as_char() == '!' && is_assertion(name)
            }
            _ => false,
        })
}

impl Counter {
    fn counted(&mut self, call: &Macro) -> Option<Expr> {
        if !is_assertion(&call.path.segments.last()?.ident) {
            self.has_uncounted |= has_assertion(call.tokens.clone());
            return None;
        }
        self.has_counted = true;
        Some(parse_quote!({
            let _assertion = REACTOR_STRAYS.assertion();
            #call
        }))
    }
}

impl VisitMut for Counter {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Macro(call) if call.attrs.is_empty() => {
                if let Some(counted) = self.counted(&call.mac) {
                    *expr = counted;
                }
            }
            Expr::Const(_) | Expr::Macro(_) => {
                self.has_uncounted |= has_assertion(expr.to_token_stream())
            }
            _ => visit_mut::visit_expr_mut(self, expr),
        }
    }

    fn visit_stmt_mut(&mut self, statement: &mut Stmt) {
        match statement {
            Stmt::Macro(call) => {
                if let Some(Expr::Block(mut counted)) = self.counted(&call.mac) {
                    counted.attrs.clone_from(&call.attrs);
                    *statement = Stmt::Expr(Expr::Block(counted), call.semi_token);
                }
            }
            Stmt::Item(Item::Fn(function)) if function.sig.constness.is_none() => {
                self.visit_block_mut(&mut function.block);
            }
            Stmt::Item(item) => self.has_uncounted |= has_assertion(item.to_token_stream()),
            _ => visit_mut::visit_stmt_mut(self, statement),
        }
    }
}
