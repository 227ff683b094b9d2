//! The lines between the serving process and the earlier ones that still drain.
//!
//! Each line is the channel of an upgrade, kept open. The newer end passes from successor to
//! successor, so whoever serves can reach every elder, and sees it end. An elder that sees the line
//! close knows that the server has crashed.

use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;

use crate::process::is_readable;

/// What an elder is told, in one byte. The two ends may be different versions.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(super) enum Word {
    /// The server is stopping, so the drain has no more time than that.
    Stop = b's',
    /// The stop's time is up.
    Abort = b'a',
    ReopenLogs = b'r',
}

/// The serving process's ends.
#[derive(Default)]
pub(super) struct Elders(pub(super) Vec<UnixStream>);

impl Elders {
    /// An elder that is too stuck to read does not hold this process up.
    pub(super) fn tell(&self, word: Word) {
        for mut line in &self.0 {
            _ = (line.set_nonblocking(true)).and_then(|()| line.write_all(&[word as u8]));
        }
    }

    /// Forgets those that have ended, and says whether any is left. An elder never writes.
    pub(super) fn remain(&mut self) -> bool {
        self.0.retain(|line| !is_readable(line));
        !self.0.is_empty()
    }

    pub(super) fn lines(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.0.iter().map(AsFd::as_fd)
    }

    pub(super) fn share(&self) -> Vec<RawFd> {
        self.0.iter().map(AsRawFd::as_raw_fd).collect()
    }
}

/// An elder's end.
pub(super) struct Heir(pub(super) UnixStream);

pub(super) enum News {
    Word(Word),
    /// No newer process is left.
    Gone,
}

impl Heir {
    pub(super) fn news(&self) -> Option<News> {
        let mut byte = [0];
        match is_readable(&self.0).then(|| (&self.0).read(&mut byte))? {
            Ok(1) => [Word::Stop, Word::Abort, Word::ReopenLogs]
                .into_iter()
                .find(|&word| word as u8 == byte[0])
                .map(News::Word),
            _ => Some(News::Gone),
        }
    }
}
