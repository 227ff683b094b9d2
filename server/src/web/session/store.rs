//! What keeps sessions.

use std::pin::Pin;
use std::time::Duration;

use crate::http::Result;

/// Keeps sessions. Implement it to put them in a database of your own.
///
/// A key is 64 hexadecimal digits: a hash of the id, so that a copy of the store logs nobody in.
/// Every worker has its own value of the store, and all must see the same records. Any error, and
/// any call that outlasts [`Sessions::store_timeout`](super::Sessions::store_timeout), is a 503.
pub trait Store: 'static {
    /// The record under `key`, which may have expired. `None` must mean that there surely is none.
    fn load(&self, key: &str) -> impl Future<Output = Result<Option<Vec<u8>>>>;

    /// Puts `record` under `key`, which is new, and keeps it for at least `ttl`.
    fn create(&self, key: &str, record: &[u8], ttl: Duration) -> impl Future<Output = Result<()>>;

    /// Puts `new` in the place of `old` in one step, and keeps it for at least `ttl`. If `key` has
    /// something else or nothing, it changes nothing and gives `false`.
    fn replace(
        &self,
        key: &str,
        old: &[u8],
        new: &[u8],
        ttl: Duration,
    ) -> impl Future<Output = Result<bool>>;

    /// Removes the record under `key`, if there is one.
    fn delete(&self, key: &str) -> impl Future<Output = Result<()>>;
}

pub(super) type Call<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

/// A [`Store`] with its type erased.
pub(super) trait AnyStore {
    fn load<'a>(&'a self, key: &'a str) -> Call<'a, Option<Vec<u8>>>;
    fn create<'a>(&'a self, key: &'a str, record: &'a [u8], ttl: Duration) -> Call<'a, ()>;
    fn replace<'a>(
        &'a self,
        key: &'a str,
        old: &'a [u8],
        new: &'a [u8],
        ttl: Duration,
    ) -> Call<'a, bool>;
    fn delete<'a>(&'a self, key: &'a str) -> Call<'a, ()>;
}

impl<S: Store> AnyStore for S {
    fn load<'a>(&'a self, key: &'a str) -> Call<'a, Option<Vec<u8>>> {
        Box::pin(Store::load(self, key))
    }

    fn create<'a>(&'a self, key: &'a str, record: &'a [u8], ttl: Duration) -> Call<'a, ()> {
        Box::pin(Store::create(self, key, record, ttl))
    }

    fn replace<'a>(
        &'a self,
        key: &'a str,
        old: &'a [u8],
        new: &'a [u8],
        ttl: Duration,
    ) -> Call<'a, bool> {
        Box::pin(Store::replace(self, key, old, new, ttl))
    }

    fn delete<'a>(&'a self, key: &'a str) -> Call<'a, ()> {
        Box::pin(Store::delete(self, key))
    }
}
