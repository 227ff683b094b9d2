//! A progress bar.

use std::time::{Duration, Instant};

use super::{Edit, Terminal};
use crate::logging::escaped;

const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
const MAX_BAR_COLUMNS: usize = 40;

/// Shows on standard error how far some work has come.
///
/// ```
/// let mut progress = reactor_control::terminal::Progress::new("importing", 200);
/// for _row in 0..200 {
///     progress.advance(1);
/// }
/// ```
///
/// Dropping it leaves the last state on a line of its own. Work goes on if it cannot be shown.
#[derive(Debug)]
pub struct Progress {
    label: String,
    done: u64,
    total: u64,
    is_plain: bool,
    /// When it was last drawn, and at what count.
    drawn: Option<(Instant, u64)>,
}

impl Progress {
    /// A bar for `total` steps, of which none is done.
    pub fn new(label: &str, total: u64) -> Self {
        let mut progress = Self {
            label: escaped(label),
            done: 0,
            total,
            is_plain: Terminal::stderr().is_plain(),
            drawn: None,
        };
        progress.draw();
        progress
    }

    /// Counts further steps as done.
    pub fn advance(&mut self, steps: u64) {
        self.done = self.done.saturating_add(steps).min(self.total);
        let is_due = self.drawn.is_none_or(|(at, done)| match self.is_plain {
            true => self.share(done, 10) != self.share(self.done, 10),
            false => at.elapsed() >= REDRAW_INTERVAL,
        });
        if is_due {
            self.draw();
        }
    }

    /// Writes a line above the bar.
    pub fn line(&mut self, text: impl std::fmt::Display) {
        _ = Terminal::stderr().edit(Edit::ClearLine);
        _ = Terminal::stderr().line(text);
        if !self.is_plain {
            self.draw();
        }
    }

    /// `done` as a part of `whole`.
    fn share(&self, done: u64, whole: usize) -> usize {
        let share = (u128::from(done) * whole as u128).checked_div(self.total.into());
        share.map_or(whole, |share| share as usize)
    }

    fn draw(&mut self) {
        let (terminal, label) = (Terminal::stderr(), &self.label);
        let figures = format!(
            "{}/{} ({}%)",
            self.done,
            self.total,
            self.share(self.done, 100)
        );
        self.drawn = Some((Instant::now(), self.done));
        if self.is_plain {
            _ = terminal.line(format_args!("{label}: {figures}"));
            return;
        }
        // A line that wrapped could not be drawn over.
        let width = usize::from(terminal.width()).saturating_sub(1);
        let room = width.saturating_sub(console::measure_text_width(label) + figures.len() + 4);
        let columns = room.min(MAX_BAR_COLUMNS);
        let bar = "#".repeat(self.share(self.done, columns));
        let line = format!("{label} [{bar:-<columns$}] {figures}");
        _ = terminal.print(Edit::ClearLine.sequence() + &console::truncate_str(&line, width, ""));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.drawn.is_none_or(|(_, done)| done != self.done) {
            self.draw();
        }
        if !self.is_plain {
            _ = Terminal::stderr().newlines(1);
        }
    }
}
