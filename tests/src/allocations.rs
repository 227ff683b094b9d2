//! An allocator that counts each thread's allocations.
//!
//! A fixture installs it with `#[global_allocator]` and routes a path to [`report`]. The difference
//! between two reports from a one-worker server is what the worker allocated in between.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use reactor_server::{Request, Response, Result};

thread_local! {
    static COUNT: Cell<u64> = const { Cell::new(0) };
}

/// The system's allocator, counted.
pub struct Counting;

// SAFETY: every call goes to `System` unchanged, and the counter never allocates.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Answers with this worker's count, and allocates nothing itself once warm.
pub async fn report(_: Request) -> Result<Response> {
    Response::json(&COUNT.get())
}
