//! A few threads for password hashes, so that guessing cannot take the blocking pool from the files.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, LazyLock, Mutex};

use futures_channel::oneshot;
use http::StatusCode;

use crate::http::{Error, Result};
use crate::io::{clock, unpinned};

/// Checks that may wait in the whole process. One more is a 503.
const MAX_WAITING: usize = 256;
const MAX_THREADS: usize = 4;

type Check = (Box<dyn FnOnce() -> bool + Send>, oneshot::Sender<bool>);

static QUEUE: LazyLock<SyncSender<Check>> = LazyLock::new(|| {
    let (queue, checks) = sync_channel::<Check>(MAX_WAITING);
    let checks = Arc::new(Mutex::new(checks));
    unpinned(|| {
        // At most half of the cores, so that the workers keep the rest.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..(cores / 2).clamp(1, MAX_THREADS) {
            let checks = checks.clone();
            _ = std::thread::Builder::new()
                .name("passwords".into())
                .spawn(move || {
                    while let Some((check, answer)) =
                        checks.lock().ok().and_then(|it| it.recv().ok())
                    {
                        if !answer.is_canceled() {
                            _ = answer.send(
                                std::panic::catch_unwind(std::panic::AssertUnwindSafe(check))
                                    .unwrap_or(false),
                            );
                        }
                    }
                });
        }
    });
    queue
});

pub(super) async fn run(check: impl FnOnce() -> bool + Send + 'static) -> Result<bool> {
    let (answer, answered) = oneshot::channel();
    let busy = |_| {
        Error::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "too many passwords are waiting to be checked",
        )
    };
    QUEUE.try_send((Box::new(check), answer)).map_err(busy)?;
    Ok(clock::hold(answered).await?)
}
