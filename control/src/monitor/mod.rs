//! `monitor`: what the server is doing, once a second.

#[cfg(feature = "monitor")]
mod dashboard;
mod rates;
#[cfg(feature = "monitor")]
mod screen;

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use crate::commands::not_running;
use crate::failure::{Context, Result, fail};
use crate::process::await_readable;
use crate::process::signals::Signals;
use crate::socket::client::ask;
use crate::socket::{Reply, Request};
use rates::{Rates, Sample};

const INTERVAL: Duration = Duration::from_secs(1);

/// A way to ask the server. It gives None if the server is not running.
type Link = Arc<dyn Fn(Request) -> Result<Option<Reply>> + Send + Sync>;

pub(crate) fn command(pid_file: &Path) -> Result<ExitCode> {
    let pid_file = pid_file.to_owned();
    let link: Link = Arc::new(move |request| ask(&pid_file, request));
    let Some(first) = sample(&link)? else {
        return not_running();
    };
    let signals = Signals::block()?;
    #[cfg(feature = "monitor")]
    if dashboard::fits_terminal() {
        return dashboard::run(&link, first, Some(signals.as_fd())).and(Ok(ExitCode::SUCCESS));
    }
    print_lines(&link, first, signals.as_fd()).and(Ok(ExitCode::SUCCESS))
}

/// Runs inside the server, until the next key or line.
pub(crate) fn in_console(link: Link) -> Result {
    let Some(first) = sample(&link)? else {
        return Ok(());
    };
    #[cfg(feature = "monitor")]
    if dashboard::fits_terminal() {
        return dashboard::run(&link, first, None);
    }
    print_lines(&link, first, io::stdin().as_fd())
}

/// Puts the terminal back if a dashboard has it, as a server must before it exits.
pub(crate) fn release_terminal() {
    #[cfg(feature = "monitor")]
    dashboard::release_terminal();
}

/// Prints `key=value` lines until `end` can be read, the reader leaves or the server ends.
fn print_lines(link: &Link, mut before: Sample, end: BorrowedFd) -> Result {
    while !await_readable(&[end], Some(INTERVAL)) {
        let Some(now) = sample(link)? else {
            return not_running().map(drop);
        };
        match writeln!(
            io::stdout(),
            "{}",
            line(&now, &Rates::between(&before, &now))
        ) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.cannot("write to standard output")?,
        }
        before = now;
    }
    Ok(())
}

fn line(sample: &Sample, rates: &Rates) -> String {
    let time = jiff::ZonedDateTime::now().strftime("%Y-%m-%dT%H:%M:%S%:z");
    let mut line = format!(
        "{time} pid={} phase={} connections={} requests_per_s={:.0}",
        sample.pid, sample.phase, sample.total.connections_active, rates.requests
    );
    for (class, rate) in (1..).zip(rates.by_class) {
        line += &format!(" {class}xx={rate:.0}");
    }
    for (name, latency) in [("p50", rates.median), ("p99", rates.p99)] {
        let milliseconds = latency.map(|latency| format!("{:.3}", latency.as_secs_f64() * 1000.0));
        line += &format!(" {name}_ms={}", milliseconds.as_deref().unwrap_or("-"));
    }
    line.extend(
        sample
            .upstreams_up()
            .map(|it| format!(" upstreams_up={it}")),
    );
    let troubled = sample.upstreams.iter().filter(|it| it.state != "up");
    line.extend(troubled.map(|it| format!(" {}={}", it.state, it.name)));
    line
}

fn sample(link: &Link) -> Result<Option<Sample>> {
    match link(Request::Sample)? {
        Some(Reply::Status { status }) => Sample::read(status).map(Some),
        Some(Reply::Refused { reason }) => fail!("{reason}"),
        _ => Ok(None),
    }
}

/// Such as `42s` or `3d 0h 5m 42s`.
pub(crate) fn span(seconds: u64) -> String {
    let units = [
        (seconds / 86_400, 'd'),
        (seconds / 3600 % 24, 'h'),
        (seconds / 60 % 60, 'm'),
    ];
    let leading = units.iter().skip_while(|(count, _)| *count == 0);
    let text: String = leading
        .map(|(count, unit)| format!("{count}{unit} "))
        .collect();
    format!("{text}{}s", seconds % 60)
}
