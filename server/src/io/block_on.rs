//! An executor for code that runs outside a server.

use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::task::Poll;

use super::Runtime;
use crate::config::IoBackend;

/// As much as a main thread has, since this stands in for one.
const STACK_BYTES: usize = 8 << 20;

/// Runs `main` as on a worker, and waits for it: for a tool or a test that has no server.
///
/// ```
/// use std::time::Duration;
///
/// let answer = reactor_server::block_on(async || {
///     reactor_server::sleep(Duration::from_millis(1)).await;
///     42
/// })?;
/// assert_eq!(answer, 42);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// It has a thread and a ring of its own, and fails if it cannot get those. Tasks that are left
/// when `main` ends are dropped. A panic is passed on.
pub fn block_on<T: Send + 'static>(
    main: impl AsyncFnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    block_on_with(IoBackend::Auto, main)
}

/// As [`block_on`], on this back end. epoll starts sooner, and valgrind can follow it.
pub fn block_on_with<T: Send + 'static>(
    backend: IoBackend,
    main: impl AsyncFnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let guarded = async || {
        let mut main = pin!(async { main().await });
        poll_fn(
            |cx| match catch_unwind(AssertUnwindSafe(|| main.as_mut().poll(cx))) {
                Ok(poll) => poll.map(Ok),
                Err(panic) => Poll::Ready(Err(panic)),
            },
        )
        .await
    };
    let name = std::thread::current()
        .name()
        .unwrap_or("block_on")
        .to_owned();
    let thread = std::thread::Builder::new()
        .name(name)
        .stack_size(STACK_BYTES);
    let thread = thread.spawn(move || Runtime::new(backend)?.0.run(guarded()))?;
    let outcome = thread.join().unwrap_or_else(|panic| resume_unwind(panic))?;
    Ok(outcome.unwrap_or_else(|panic| resume_unwind(panic)))
}
