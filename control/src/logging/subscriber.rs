//! Receives `tracing` events and spans, the `log` crate's messages, and panics.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::sync::{PoisonError, RwLock};

use reactor_server::config::{Log, LogLevel};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_log::{AsLog, LogTracer};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Layer, Registry};

use super::line::{CRITICAL_FIELD, Line};
use super::spans::Spans;

pub(crate) type OwnLayer = Box<dyn Layer<Registry> + Send + Sync>;

/// The least level that is written, and the modules that have another.
static LEVELS: RwLock<(LogLevel, Vec<(String, LogLevel)>)> =
    RwLock::new((LogLevel::Info, Vec::new()));

/// False if the application has set a subscriber of its own, which stays.
pub(super) fn install(layers: Vec<OwnLayer>) -> bool {
    let layers = Some(layers).filter(|layers| !layers.is_empty());
    let subscriber = Registry::default().with(layers).with(Spans).with(Lines);
    let is_ours = tracing::subscriber::set_global_default(subscriber).is_ok();
    // So does a logger of its own.
    if is_ours && LogTracer::init().is_ok() {
        BRIDGES_LOG.get_or_init(|| ());
        refresh();
    }
    is_ours
}

static BRIDGES_LOG: std::sync::OnceLock<()> = std::sync::OnceLock::new();

/// The standard hook writes to standard error, which a daemon lacks and which may block.
pub(super) fn log_panics() {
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

pub(super) fn set_levels(settings: &Log) {
    // A crate is as often spelt with hyphens, which its modules' paths lack.
    let modules = settings
        .modules
        .iter()
        .map(|(name, level)| (name.replace('-', "_"), *level));
    *LEVELS.write().unwrap_or_else(PoisonError::into_inner) = (settings.level, modules.collect());
    refresh();
}

/// Call sites cache whether they are enabled, which is what makes a disabled one free.
fn refresh() {
    tracing::callsite::rebuild_interest_cache();
    if BRIDGES_LOG.get().is_some() {
        tracing_log::log::set_max_level(most_verbose().as_log());
    }
}

/// The longest name that is `target` or a module around it decides.
fn least_level(target: &str) -> LogLevel {
    let (default, modules) = &*LEVELS.read().unwrap_or_else(PoisonError::into_inner);
    let covers = |name: &str| {
        target
            .strip_prefix(name)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
    };
    let covering = modules.iter().filter(|(name, _)| covers(name));
    // It warns of packets that anyone can send, and has several lines for each at `debug`.
    let default = if covers("quinn_proto") {
        LogLevel::Error.max(*default)
    } else {
        *default
    };
    covering
        .max_by_key(|(name, _)| name.len())
        .map_or(default, |(_, level)| *level)
}

fn most_verbose() -> LevelFilter {
    let (default, modules) = &*LEVELS.read().unwrap_or_else(PoisonError::into_inner);
    match modules
        .iter()
        .fold(*default, |least, (_, level)| least.min(*level))
    {
        LogLevel::Trace => LevelFilter::TRACE,
        LogLevel::Debug => LevelFilter::DEBUG,
        _ => LevelFilter::INFO,
    }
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

/// An `info` span is kept at any level, so that a warning within it still has its fields.
fn is_wanted(metadata: &Metadata) -> bool {
    let level = level_of(metadata);
    metadata.is_span() && level >= LogLevel::Info || level >= least_level(metadata.target())
}

/// Writes each event with the fields of the spans around it.
struct Lines;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Lines {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if is_wanted(metadata) {
            Interest::always()
        } else {
            Interest::never()
        }
    }

    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        is_wanted(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(most_verbose())
    }

    fn on_new_span(&self, attributes: &Attributes, id: &Id, context: Context<S>) {
        let mut fields = Line::new(LogLevel::Info);
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            span.extensions_mut().replace(fields);
        }
    }

    fn on_record(&self, id: &Id, values: &Record, context: Context<S>) {
        // Formatting a value runs the application's code, which may log, so no lock is held for it.
        let mut newer = Line::new(LogLevel::Info);
        values.record(&mut newer);
        if let Some(span) = context.span(id)
            && let Some(fields) = span.extensions_mut().get_mut::<Line>()
        {
            newer.inherit(fields);
            *fields = newer;
        }
    }

    fn on_event(&self, event: &Event, context: Context<S>) {
        let Some(outputs) = super::outputs() else {
            return;
        };
        let mut line = Line::new(level_of(event.metadata()));
        event.record(&mut line);
        for span in context.event_scope(event).into_iter().flatten() {
            span.extensions()
                .get()
                .into_iter()
                .for_each(|fields| line.inherit(fields));
        }
        if let Some(context) = reactor_server::trace::Context::current() {
            line.add_trace(context.trace_id());
        }
        outputs.write(&line);
    }
}
