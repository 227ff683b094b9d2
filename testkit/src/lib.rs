//! Tests for `reactor_server` applications, under plain `cargo test`.
//!
//! ```
//! use reactor_server::Router;
//! use reactor_test::prelude::*;
//!
//! #[reactor_test::test]
//! async fn greets() {
//!     let app = TestApp::new(Router::new().get("/", |_| async { "hello" }));
//!     expect(app.get("/").await).to_have_status(200).text().to_be("hello");
//! }
//! ```
//!
//! The manual's page on testing teaches all of it.

// From the ground up: each module imports only from those above it in this list.
mod outcome;
mod record;

mod current;
mod exit;
mod scratch;

mod cases;
mod fixture;
mod options;
pub mod plugin;
mod retry;
mod suite;

pub mod client;
#[cfg(feature = "database")]
mod database;
pub mod expectation;

mod app;
mod bench;
mod registry;
mod run;

pub use reactor_macros::{
    after_all, after_each, before_all, before_each, bench, discover, group, inline, suite, test,
};
pub use reactor_server::clock;
pub use serde_json::json;

pub use crate::app::{Setup, TestApp};
pub use crate::cases::Cases;
pub use crate::current::{Verdict, skip};
pub use crate::expectation::{Expect, Snapshot, check, expect};
pub use crate::fixture::{Fixture, Shared, TestDir, fixture};
pub use crate::options::Transport;
pub use crate::retry::{Repeat, Retry};
pub use crate::suite::Suite;

/// Pauses this test's [`clock`], and moves it on. All that was due meanwhile has its turn.
pub async fn advance(duration: std::time::Duration) {
    clock::pause();
    reactor_server::sleep(duration).await;
}

/// What most tests need.
pub mod prelude {
    pub use crate::{
        Cases, Shared, Suite, TestApp, TestDir, advance, check, clock, expect, json, snapshot,
    };
}

/// For the macros and for `cargo reactor-test`. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use {insta, linkme};

    pub use crate::bench::Bench;
    pub use crate::cases::{each, single};
    pub use crate::current::{Strays, conclude, judge};
    pub use crate::fixture::{Plain, Returned};
    pub use crate::options::seconds;
    pub use crate::record::*;
    pub use crate::registry::{Definition, ENTRIES, Entry, Hook, Moment};
    pub use crate::run::run;
}
