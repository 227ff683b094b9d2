//! The outputs that are not files: standard output and syslog.

use std::io::{self, Write};
use std::os::fd::AsFd;

use jiff::ZonedDateTime;
use reactor_server::config::LogLevel;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use syslog::{Facility, LogFormat, Logger, LoggerBackend, Severity};

use super::line::escaped;
use super::queue::Output;

/// Standard output, written without the standard library's lock, which a stall would keep.
pub(super) struct Console;

impl Output for Console {
    fn name(&self) -> String {
        "standard output".to_owned()
    }

    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        write_all(io::stdout(), lines)
    }
}

/// Whether `stream` is the one that systemd.exec(5) says leads to the journal.
pub(crate) fn is_journal(stream: impl AsFd) -> bool {
    let stream = rustix::fs::fstat(stream).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

/// The severity of RFC 5424 §6.2.1, which the journal calls a priority.
pub(crate) fn severity(level: LogLevel) -> u8 {
    let severity = match level {
        LogLevel::Trace | LogLevel::Debug => Severity::LOG_DEBUG,
        LogLevel::Info => Severity::LOG_INFO,
        LogLevel::Warn => Severity::LOG_WARNING,
        LogLevel::Error => Severity::LOG_ERR,
        _ => Severity::LOG_CRIT,
    };
    severity as u8
}

/// Writes `bytes`, advancing it as far as that went, whether or not the descriptor blocks.
pub(super) fn write_all(target: impl AsFd, bytes: &mut &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match rustix::io::write(&target, bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => *bytes = &bytes[written..],
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => _ = poll(&mut [PollFd::new(&target, PollFlags::OUT)], None),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// The local syslog daemon.
#[derive(Default)]
pub(super) struct Syslog {
    connection: Option<Logger<LoggerBackend, Verbatim>>,
}

/// Sends entries as they are. The crate's own format gives UTC in a process that has threads.
#[derive(Clone)]
struct Verbatim;

impl LogFormat<&[u8]> for Verbatim {
    fn format<W: Write>(&self, out: &mut W, _: Severity, entry: &[u8]) -> syslog::Result<()> {
        write!(out, "{}", String::from_utf8_lossy(entry)).map_err(syslog::Error::Write)
    }
}

impl Syslog {
    /// A queued line, in the form of RFC 3164 §4.1.
    pub(super) fn entry(level: LogLevel, time: &ZonedDateTime, message: &str) -> String {
        let priority = Facility::LOG_DAEMON as u8 | severity(level);
        let (time, pid) = (time.strftime("%b %e %H:%M:%S"), std::process::id());
        format!(
            "<{priority}>{time} {}[{pid}]: {message}\n",
            crate::product::name()
        )
    }

    /// A failure closes the connection, so that the next entry connects afresh.
    fn send(&mut self, entry: &[u8]) -> syslog::Result<()> {
        let mut logger = match self.connection.take() {
            Some(logger) => logger,
            None => syslog::unix(Verbatim)?,
        };
        logger.info(entry.trim_ascii_end())?;
        self.connection = Some(logger);
        Ok(())
    }
}

impl Output for Syslog {
    fn name(&self) -> String {
        "syslog".to_owned()
    }

    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        for entry in lines.split_inclusive(|&byte| byte == b'\n') {
            // The second try reaches a daemon that has restarted.
            let sent = self.send(entry).or_else(|_| self.send(entry));
            sent.map_err(|error| io::Error::other(error.to_string()))?;
            *lines = &lines[entry.len()..];
        }
        Ok(())
    }
}

/// Tells syslog why a daemon that has no log cannot start.
pub(crate) fn last_resort(message: &str) {
    let entry = Syslog::entry(LogLevel::Critical, &ZonedDateTime::now(), &escaped(message));
    _ = Syslog::default().send(entry.as_bytes());
}

#[cfg(test)]
mod tests {
    use jiff::tz::{TimeZone, offset};

    use super::*;

    #[test]
    fn a_syslog_entry_has_the_local_time() {
        let time: jiff::Timestamp = "2026-03-01T23:30:00Z".parse().unwrap();
        let local = time.to_zoned_datetime(TimeZone::fixed(offset(2)));
        let expected = format!(
            "<28>Mar  2 01:30:00 reactor_server[{}]: hm\n",
            std::process::id()
        );
        assert_eq!(Syslog::entry(LogLevel::Warn, &local, "hm"), expected);
    }
}
