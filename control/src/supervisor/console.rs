//! `start -i`: commands typed at the server's own terminal.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;

use rustix::io::Errno;

use super::controller::Controller;
use crate::commands::{describe, print, show};
use crate::failure::{Result, fail};
use crate::monitor;
use crate::process::await_readable;
use crate::socket::{Reply, Request};

const HELP: &str = "\
status   show the address, uptime and phase
reload   read the config and certificates again
pause    stop accepting connections
resume   accept connections again
monitor  show the live dashboard; q returns here
stop     let running requests finish, then exit
help     show this list";

pub(super) fn run(controller: &Controller) {
    let at_terminal = io::stdin().is_terminal();
    _ = print("Type help for the commands.");
    loop {
        if at_terminal {
            _ = write!(io::stdout(), "> ").and_then(|()| io::stdout().flush());
        }
        let line = read_line();
        let ended = line.is_empty();
        match String::from_utf8_lossy(&line)
            .trim()
            .to_lowercase()
            .as_str()
        {
            // Ctrl-D asks to leave. A pipe that runs dry asks nothing.
            _ if ended && !at_terminal => {
                return tracing::info!("the console's input has ended; still serving");
            }
            "" if !ended => {}
            "" | "stop" | "quit" | "exit" => return drop(controller.ask(Request::Stop)),
            command => {
                if let Err(failure) = obey(command, controller) {
                    _ = print(format_args!("error: {failure}"));
                }
            }
        }
    }
}

/// Empty at the end of the input. It never reads ahead, since `monitor` ends at the next input.
fn read_line() -> Vec<u8> {
    let (input, mut line, mut byte) = (io::stdin(), Vec::new(), [0]);
    while line.last() != Some(&b'\n') {
        match rustix::io::read(&input, &mut byte) {
            Ok(1) => line.extend(byte),
            // Another program may have left the terminal non-blocking.
            Err(Errno::AGAIN | Errno::INTR) => _ = await_readable(&[input.as_fd()], None),
            _ => break,
        }
    }
    line
}

fn obey(command: &str, controller: &Controller) -> Result {
    match command {
        "status" => match controller.ask(Request::Status) {
            Reply::Status { status } => print(format_args!(
                "  PID:        {}\n{}",
                status["pid"],
                describe(&status)
            )),
            other => show(other),
        },
        "reload" => show(controller.ask(Request::Reload)),
        "pause" => show(controller.ask(Request::Pause)),
        "resume" => show(controller.ask(Request::Resume)),
        "monitor" => {
            let controller = controller.clone();
            return monitor::in_console(std::sync::Arc::new(move |request| {
                Ok(Some(controller.ask(request)))
            }));
        }
        "help" | "?" => print(HELP),
        _ => fail!("unknown command {command:?}; type help for the commands"),
    }
    .map(drop)
}
