//! Work for the end of the process, of which libtest tells nobody.

use std::sync::{Mutex, Once, PoisonError};

type Duty = (Stage, fn());

static DUTIES: Mutex<Vec<Duty>> = Mutex::new(Vec::new());

/// In the order in which they run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Hooks,
    CleanUp,
}

pub(crate) fn at_exit(stage: Stage, duty: fn()) {
    static REGISTERED: Once = Once::new();
    // SAFETY: the function takes nothing, does not unwind, and lasts as long as the program.
    REGISTERED.call_once(|| _ = unsafe { libc::atexit(finish) });
    let mut duties = DUTIES.lock().unwrap_or_else(PoisonError::into_inner);
    duties.push((stage, duty));
    duties.sort_by_key(|it| std::cmp::Reverse(it.0));
}

extern "C" fn finish() {
    let next = || DUTIES.lock().unwrap_or_else(PoisonError::into_inner).pop();
    while let Some((_, duty)) = next() {
        // This thread's locals have been destroyed already.
        _ = std::thread::Builder::new().spawn(duty).map(|it| it.join());
    }
}
