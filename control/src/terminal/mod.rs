//! Colour, cursor movement and a progress bar, for an application's commands.
//!
//! ```
//! use reactor_control::terminal::{Color, Edit, Terminal, style};
//!
//! let terminal = Terminal::stdout();
//! terminal.print("working")?;
//! terminal.edit(Edit::ClearLine)?;
//! terminal.line(format_args!("{:<10}3 files", style("done").color(Color::Green).bold()))?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Where the output is no terminal, `NO_COLOR` is set or `TERM` is `dumb`, it is plain text: no
//! style, no edit, and a progress bar as a line for each tenth.

mod progress;
mod style;

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};

pub use self::progress::Progress;
pub use self::style::{Color, Styled, style};
use crate::logging::colour_allowed;

/// Standard output or standard error. A reader that has left, as `head` does, is no failure.
#[derive(Clone, Copy, Debug)]
pub struct Terminal {
    is_stderr: bool,
}

/// A change to the screen, at the cursor. Counts are of columns or lines, and 0 does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Edit {
    /// Moves the cursor up.
    Up(u16),
    /// Moves the cursor down.
    Down(u16),
    /// Moves the cursor left.
    Left(u16),
    /// Moves the cursor right.
    Right(u16),
    /// Moves the cursor to a column, counted from 0.
    Column(u16),
    /// Blanks characters, and leaves the rest of the line in place.
    EraseChars(u16),
    /// Removes characters; the rest of the line moves left.
    DeleteChars(u16),
    /// Adds blanks; the rest of the line moves right.
    InsertChars(u16),
    /// Removes lines; those below move up.
    DeleteLines(u16),
    /// Adds empty lines; those below move down.
    InsertLines(u16),
    /// Blanks the line, and moves to its start.
    ClearLine,
    /// Blanks the rest of the line.
    ClearToEndOfLine,
    /// Blanks the rest of the screen.
    ClearBelow,
    /// Blanks the screen, and moves to its top.
    ClearScreen,
}

impl Terminal {
    /// Standard output, for a command's result.
    pub fn stdout() -> Self {
        Self { is_stderr: false }
    }

    /// Standard error, for what a command says meanwhile.
    pub fn stderr() -> Self {
        Self { is_stderr: true }
    }

    /// Whether styles and edits are left out.
    pub fn is_plain(&self) -> bool {
        let is_terminal = match self.is_stderr {
            true => io::stderr().is_terminal(),
            false => io::stdout().is_terminal(),
        };
        !is_terminal || !colour_allowed()
    }

    /// The number of columns, or 80 where that is not known.
    pub fn width(&self) -> u16 {
        let term = if self.is_stderr {
            console::Term::stderr()
        } else {
            console::Term::stdout()
        };
        term.size_checked().map_or(80, |(_, columns)| columns)
    }

    /// Writes `text` at once.
    pub fn print(&self, text: impl Display) -> io::Result<()> {
        let text = style::rendered(text, self.is_plain());
        let written = match self.is_stderr {
            true => io::stderr().write_all(text.as_bytes()),
            false => {
                let mut stdout = io::stdout().lock();
                stdout
                    .write_all(text.as_bytes())
                    .and_then(|()| stdout.flush())
            }
        };
        written.or_else(|error| {
            if error.kind() == ErrorKind::BrokenPipe {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// Writes `text` and ends the line.
    pub fn line(&self, text: impl Display) -> io::Result<()> {
        self.print(format_args!("{text}\n"))
    }

    /// Writes this many spaces.
    pub fn spaces(&self, count: usize) -> io::Result<()> {
        self.print(" ".repeat(count))
    }

    /// Writes this many line ends.
    pub fn newlines(&self, count: usize) -> io::Result<()> {
        self.print("\n".repeat(count))
    }

    /// Changes the screen, unless the output is plain.
    pub fn edit(&self, edit: Edit) -> io::Result<()> {
        if self.is_plain() {
            Ok(())
        } else {
            self.print(edit.sequence())
        }
    }
}

impl Edit {
    /// ECMA-48 §8.3, where a count of 0 would mean 1.
    fn sequence(self) -> String {
        let counted = |count: u32, letter| match count {
            0 => String::new(),
            _ => format!("\x1b[{count}{letter}"),
        };
        match self {
            Self::Up(count) => counted(count.into(), 'A'),
            Self::Down(count) => counted(count.into(), 'B'),
            Self::Right(count) => counted(count.into(), 'C'),
            Self::Left(count) => counted(count.into(), 'D'),
            Self::Column(column) => counted(u32::from(column) + 1, 'G'),
            Self::EraseChars(count) => counted(count.into(), 'X'),
            Self::DeleteChars(count) => counted(count.into(), 'P'),
            Self::InsertChars(count) => counted(count.into(), '@'),
            Self::DeleteLines(count) => counted(count.into(), 'M'),
            Self::InsertLines(count) => counted(count.into(), 'L'),
            Self::ClearLine => "\r\x1b[2K".into(),
            Self::ClearToEndOfLine => "\x1b[K".into(),
            Self::ClearBelow => "\x1b[J".into(),
            Self::ClearScreen => "\x1b[2J\x1b[H".into(),
        }
    }
}
