//! Receives `tracing` events and panics.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::sync::atomic::{AtomicU8, Ordering};

use reactor_server::config::LogLevel;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use super::line::{CRITICAL_FIELD, Line};

static LEAST_LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Info as u8);

pub(super) fn install() {
    // An application that has set a subscriber of its own keeps it.
    _ = tracing::subscriber::set_global_default(Events);
    // The standard hook writes to standard error, which a daemon lacks and which may block.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("unnamed");
        let place = panic
            .location()
            .map(ToString::to_string)
            .unwrap_or_default();
        let message = panic.payload_as_str().unwrap_or("no message");
        tracing::error!("thread {name} panicked at {place}: {message}");
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            backtrace
                .to_string()
                .lines()
                .for_each(|frame| tracing::error!("{frame}"));
        }
    }));
}

pub(super) fn set_level(level: LogLevel) {
    LEAST_LEVEL.store(level as u8, Ordering::Relaxed);
    // Call sites cache whether they are enabled, which is what makes a disabled one free.
    tracing::callsite::rebuild_interest_cache();
}

fn is_written(level: LogLevel) -> bool {
    level as u8 >= LEAST_LEVEL.load(Ordering::Relaxed)
}

/// `tracing` has no critical level, so an error with a field of that name stands for it.
fn level_of(metadata: &Metadata) -> LogLevel {
    match *metadata.level() {
        Level::TRACE => LogLevel::Trace,
        Level::DEBUG => LogLevel::Debug,
        Level::INFO => LogLevel::Info,
        Level::WARN => LogLevel::Warn,
        Level::ERROR if metadata.fields().field(CRITICAL_FIELD).is_some() => LogLevel::Critical,
        Level::ERROR => LogLevel::Error,
    }
}

/// Writes events and ignores spans.
struct Events;

impl Subscriber for Events {
    fn enabled(&self, metadata: &Metadata) -> bool {
        !metadata.is_span() && is_written(level_of(metadata))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(if is_written(LogLevel::Debug) {
            LevelFilter::TRACE
        } else {
            LevelFilter::INFO
        })
    }

    fn event(&self, event: &Event) {
        if let Some(outputs) = super::outputs() {
            let mut line = Line::new(level_of(event.metadata()));
            event.record(&mut line);
            outputs.write(&line);
        }
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
