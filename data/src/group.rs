//! Several queries at once.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use futures_util::future::{try_join, try_join3, try_join4};

use crate::error::Result;

/// The most of one list that run at a time, so that one request cannot fill the pool's queue.
const MAX_AT_ONCE: usize = 32;

/// Starts several queries, and waits for all of them or for the first error.
///
/// ```no_run
/// # use reactor_data::{Result, prelude::*};
/// # async fn example(db: Database) -> Result<()> {
/// let (users, posts) = together((select("users").count(&db), select("posts").count(&db))).await?;
///
/// let name = |id| sql("SELECT name FROM users WHERE id = ?").bind(id).one::<String>(&db);
/// let names = together([1, 2, 3].map(name)).await?;
/// # Ok(()) }
/// ```
///
/// It takes a tuple of up to four, an array or a `Vec`, and keeps their order. On PostgreSQL, quick
/// reads leave in one packet. Inside a transaction they run one after another.
pub async fn together<G: Group>(queries: G) -> Result<G::Output> {
    queries.join().await
}

/// What [`together`] takes.
pub trait Group {
    /// The results, in the same order.
    type Output;

    #[doc(hidden)]
    fn join(self) -> impl Future<Output = Result<Self::Output>>;
}

impl<T, F: Future<Output = Result<T>>> Group for Vec<F> {
    type Output = Vec<T>;

    async fn join(self) -> Result<Vec<T>> {
        let mut results: Vec<Option<T>> = self.iter().map(|_| None).collect();
        let mut waiting = self.into_iter().enumerate();
        let mut running: Vec<(usize, Pin<Box<F>>)> =
            Vec::with_capacity(waiting.len().min(MAX_AT_ONCE));
        poll_fn(|cx| {
            let mut at = 0;
            loop {
                if at == running.len() {
                    match (at < MAX_AT_ONCE).then(|| waiting.next()).flatten() {
                        Some((index, query)) => running.push((index, Box::pin(query))),
                        None if at == 0 => return Poll::Ready(Ok::<_, crate::Error>(())),
                        None => return Poll::Pending,
                    }
                }
                match running[at].1.as_mut().poll(cx)? {
                    Poll::Ready(result) => results[running.swap_remove(at).0] = Some(result),
                    Poll::Pending => at += 1,
                }
            }
        })
        .await?;
        Ok(results.into_iter().flatten().collect())
    }
}

impl<T, F: Future<Output = Result<T>>, const N: usize> Group for [F; N] {
    type Output = Vec<T>;

    async fn join(self) -> Result<Vec<T>> {
        Vec::from(self).join().await
    }
}

macro_rules! tuples {
    ($($join:ident($($index:tt $future:ident $output:ident),*))*) => {$(
        impl<$($output, $future: Future<Output = Result<$output>>),*> Group for ($($future,)*) {
            type Output = ($($output,)*);

            async fn join(self) -> Result<Self::Output> {
                $join($(self.$index),*).await
            }
        }
    )*};
}

tuples! {
    try_join(0 A T, 1 B U)
    try_join3(0 A T, 1 B U, 2 C V)
    try_join4(0 A T, 1 B U, 2 C V, 3 D W)
}
