//! The dashboard's hold on the terminal, and its keys.

use std::io::{self, IsTerminal, Stdout};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{self, Sender};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{self, EnterAlternateScreen, LeaveAlternateScreen};
use ratatui::crossterm::{cursor, execute};

use super::rates::Sample;
use super::screen::Screen;
use super::{INTERVAL, Link, sample};
use crate::failure::{Context, Result};
use crate::logging::hold_console;
use crate::process::{await_readable, is_readable};
use crate::socket::{Reply, Request};

/// Each drawing notices a new size, so no SIGWINCH handler has to run inside a server.
const REDRAW: Duration = Duration::from_millis(200);
const CTRL_C: u8 = 0x03;
const CTRL_D: u8 = 0x04;
const ESCAPE: u8 = 0x1b;

type Display = Terminal<CrosstermBackend<Stdout>>;

/// Shared so that a server's main thread can take the terminal back from its console.
static DISPLAY: Mutex<Option<Display>> = Mutex::new(None);

pub(super) fn fits_terminal() -> bool {
    io::stdin().is_terminal()
        && io::stdout().is_terminal()
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// Runs until the quit key, or until `end` can be read.
pub(super) fn run(link: &Link, first: Sample, end: Option<BorrowedFd>) -> Result {
    let _taken = TakenTerminal::take().cannot("set up the terminal")?;
    let mut screen = Screen::new(first);
    let (notices, noticed) = mpsc::channel();
    let input = io::stdin();
    let sources: Vec<_> = end.into_iter().chain([input.as_fd()]).collect();
    let mut due = Instant::now() + INTERVAL;
    while !end.is_some_and(is_readable) {
        if Instant::now() >= due {
            screen.update(sample(link));
            due = Instant::now() + INTERVAL;
        }
        if let Some(notice) = noticed.try_iter().last() {
            screen.notice = notice;
        }
        match display().as_mut() {
            Some(display) => display
                .draw(|frame| screen.draw(frame))
                .map(drop)
                .cannot("draw the dashboard")?,
            None => break,
        }
        if !await_readable(&sources, Some(REDRAW)) || !is_readable(&input) {
            continue;
        }
        let mut keys = [0; 32];
        let length = rustix::io::read(&input, &mut keys).unwrap_or(0);
        let is_answer = std::mem::take(&mut screen.is_asking);
        match keys[..length] {
            [] | [CTRL_C | CTRL_D, ..] => break,
            [b'y' | b'Y'] if is_answer => order(link, Request::Pause, &notices),
            _ if is_answer => screen.notice = "Not paused".to_owned(),
            [ESCAPE] | [b'q', ..] => break,
            [b'p'] => screen.is_asking = true,
            [b'r'] => order(link, Request::Resume, &notices),
            [b'l'] => order(link, Request::Reload, &notices),
            // Arrow keys and pasted text come as several bytes, and order nothing.
            _ => {}
        }
    }
    Ok(())
}

/// Sends an order from another thread, so that the screen lives on while it is carried out.
fn order(link: &Link, request: Request, notices: &Sender<String>) {
    let (link, notices) = (link.clone(), notices.clone());
    std::thread::spawn(move || {
        _ = notices.send(match link(request) {
            Ok(Some(Reply::Done { message, warnings })) => {
                [vec![message], warnings].concat().join(" ")
            }
            Ok(Some(Reply::Refused { reason })) => reason,
            Ok(_) => format!("{} is not running", crate::product::name()),
            Err(failure) => failure.0,
        });
    });
}

/// Restores the terminal on every way out, a panic included.
struct TakenTerminal;

impl TakenTerminal {
    fn take() -> io::Result<Self> {
        *display() = Some(Terminal::new(CrosstermBackend::new(io::stdout()))?);
        let taken = Self;
        hold_console(true);
        terminal::enable_raw_mode()?;
        execute!(
            io::stdout(),
            EnterAlternateScreen,
            terminal::Clear(terminal::ClearType::All)
        )?;
        Ok(taken)
    }
}

impl Drop for TakenTerminal {
    fn drop(&mut self) {
        release_terminal();
    }
}

pub(super) fn release_terminal() {
    let mut display = display();
    if display.take().is_some() {
        // The terminal may be gone, which leaves nothing to restore.
        _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
        _ = terminal::disable_raw_mode();
        hold_console(false);
    }
}

fn display() -> MutexGuard<'static, Option<Display>> {
    DISPLAY.lock().unwrap_or_else(PoisonError::into_inner)
}
