//! The outputs that are not files: standard output and syslog.

use std::io;
use std::os::fd::AsFd;

use reactor_server::config::LogLevel;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use syslog::{Facility, Formatter3164, Logger, LoggerBackend};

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
    connection: Option<Logger<LoggerBackend, Formatter3164>>,
}

impl Syslog {
    /// A queued line: one letter for the severity, then the message.
    pub(super) fn entry(level: LogLevel, message: &str) -> String {
        let severity = match level {
            LogLevel::Trace | LogLevel::Debug => 'd',
            LogLevel::Info => 'i',
            LogLevel::Warn => 'w',
            LogLevel::Error => 'e',
            _ => 'c',
        };
        format!("{severity}{message}\n")
    }

    /// A failure closes the connection, so that the next entry connects afresh.
    fn send(&mut self, entry: &[u8]) -> syslog::Result<()> {
        let mut logger = match self.connection.take() {
            Some(logger) => logger,
            None => syslog::unix(Formatter3164 {
                facility: Facility::LOG_DAEMON,
                hostname: None,
                process: "reactor_server".to_owned(),
                pid: std::process::id(),
            })?,
        };
        let message = String::from_utf8_lossy(entry[1..].trim_ascii_end());
        match entry[0] {
            b'd' => logger.debug(message),
            b'i' => logger.info(message),
            b'w' => logger.warning(message),
            b'e' => logger.err(message),
            _ => logger.crit(message),
        }?;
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
    _ = Syslog::default().send(Syslog::entry(LogLevel::Critical, &escaped(message)).as_bytes());
}
