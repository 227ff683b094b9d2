//! Responses.

use std::borrow::Borrow;

use serde_json::Value;

use super::{Expect, show};
use crate::client::Response;

impl<T: Borrow<Response>> Expect<T> {
    /// Has failures from here on show all of it.
    fn shown(mut self) -> Self {
        if let Some(response) = &self.actual {
            let response = response.borrow().clone();
            self.frame.whole = Some(Box::new(move || {
                format!("it is the response to {response}")
            }));
        }
        self.called("the response")
    }

    /// Asserts its status.
    pub fn to_have_status(
        self,
        status: impl TryInto<http::StatusCode> + std::fmt::Debug + Copy,
    ) -> Self {
        let holds = |it: &T| {
            status
                .try_into()
                .is_ok_and(|status| it.borrow().status() == status)
        };
        let detail = |it: &T, _| show::actual(&it.borrow().status());
        self.shown()
            .assert(format_args!("have the status {status:?}"), holds, detail)
    }

    /// Asserts that its status is from 200 to 299.
    pub fn to_succeed(self) -> Self {
        let detail = |it: &T, _| show::actual(&it.borrow().status());
        self.shown()
            .assert("succeed", |it| it.borrow().status().is_success(), detail)
    }

    /// Asserts that it is a redirect with this `Location`.
    pub fn to_redirect_to(self, location: &str) -> Self {
        let holds = |it: &T| {
            it.borrow().status().is_redirection()
                && it.borrow().header("location") == Some(location)
        };
        self.shown()
            .assert(format_args!("redirect to {location}"), holds, |_, _| {
                String::new()
            })
    }

    /// Asserts that one of its headers of this name has exactly this value.
    pub fn to_have_header(self, name: &str, value: &str) -> Self {
        let holds = |it: &T| {
            it.borrow()
                .headers()
                .get_all(name)
                .iter()
                .any(|it| it == value)
        };
        self.shown()
            .assert(format_args!("have {name}: {value}"), holds, |_, _| {
                String::new()
            })
    }

    /// Asserts that it has this header, and goes on with its first value.
    pub fn header(self, name: &str) -> Expect<String> {
        let find = |it: T| {
            it.borrow()
                .header(name)
                .map(String::from)
                .ok_or_else(String::new)
        };
        self.shown()
            .narrow(format_args!("have the header {name}"), find)
            .called(name)
    }

    /// Goes on with its body as text.
    #[must_use]
    pub fn text(self) -> Expect<String> {
        self.shown().map("the body", |it| it.borrow().text())
    }

    /// Asserts that its body is JSON, and goes on with that.
    pub fn json(self) -> Expect<Value> {
        let parse =
            |it: T| serde_json::from_slice(it.borrow().bytes()).map_err(|why| why.to_string());
        self.shown()
            .narrow("have a body of JSON", parse)
            .called("the JSON")
    }
}
