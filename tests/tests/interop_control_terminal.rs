//! The man page, the completions, the console and the monitor, in real shells and tmux.
#![cfg(feature = "interop")]

#[path = "control/site.rs"]
mod site;

use reactor_tests::until;
use site::{Site, run};

#[test]
fn man_renders_the_page_without_warnings() {
    let site = Site::new();
    site.write("page.1", run(&mut site.bare("man")).ok());
    let ran = run(site
        .program("man")
        .args(["--warnings", "-l", "page.1"])
        .env("LC_ALL", "C"));
    assert!(
        ran.stderr.is_empty() && ran.stdout.contains("-p, --port PORT"),
        "{ran:?}"
    );
}

#[test]
fn shells_complete_commands_options_and_values() {
    let site = Site::new();
    site.install(&reactor_tests::program("fixture_program"));
    for shell in ["bash", "zsh", "fish"] {
        site.write(
            shell,
            run(&mut site.bare(&format!("completions {shell}"))).ok(),
        );
    }
    let cases = [
        ("up", "upgrade"),
        ("stop --w", "--wait"),
        ("start -l cr", "critical"),
        ("start -c c.j", "c.json"),
        ("start --pag", "--page-size"),
        ("us", "user"),
        ("user a", "add"),
        ("user add --ro", "--role"),
    ];
    for (typed, expected) in cases {
        let bash = format!(
            "source ./bash; COMP_WORDS=(server_runner {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _server_runner server_runner \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        assert_eq!(
            run(site.program("bash").args(["-c", &bash])).ok().trim(),
            expected
        );
        let fish = format!("source ./fish; complete -C 'server_runner {typed}'");
        let offered = run(site
            .program("fish")
            .args(["--no-config", "-c", &fish])
            .env("HOME", site.path("")))
        .ok();
        assert!(offered.starts_with(expected), "{typed}: {offered}");
    }
    let terminal = Tmux::open(&site, "zsh -f");
    terminal.enter("autoload compinit; compinit -D -u; source ./zsh; echo set$((1))");
    terminal.await_text("set1");
    for (typed, expected) in cases {
        terminal.keys(&["C-u", &format!("server_runner {typed}"), "Tab"]);
        terminal.await_text(&format!(
            "{} {expected}",
            format!("server_runner {typed}").rsplit_once(' ').unwrap().0
        ));
    }
}

#[test]
fn edits_styles_and_the_progress_bar_reach_a_terminal() {
    let site = Site::new();
    site.install(&reactor_tests::program("fixture_program"));
    let terminal = Tmux::open(&site, "sh");
    terminal.enter("./server_runner draw");
    let bar = format!("rows [{}] 1000/1000 (100%)", "#".repeat(40));
    terminal.await_text(&bar);
    let screen = terminal.screen();
    assert!(
        screen.starts_with(&format!("\n\na  c ef\n  red\n{bar}\n")),
        "{screen}"
    );
    assert!(
        terminal
            .tmux(&["capture-pane", "-p", "-e"])
            .contains("\x1b[31m")
    );
    terminal.enter("clear; NO_COLOR=1 ./server_runner draw");
    terminal.await_text("rows: 1000/1000");
    assert!(terminal.screen().contains("gone\nabcdef\n  red\n"));
}

#[test]
fn the_monitor_follows_keys_a_resize_and_an_upgrade_and_restores_the_terminal() {
    let site = Site::new();
    let pid = site.daemon();
    let terminal = Tmux::open(&site, "sh");
    let command = "before=$(stty -g); ./server_runner monitor -P s.pid; [ $before = $(stty -g) ] && echo restored$?";
    terminal.enter(command);
    terminal.await_text(&format!("serving  PID {pid}"));
    (0..3).for_each(|_| drop(site.get("/pid")));
    for text in ["Requests/s", "Latency", "/s (3)", "Worker", "q quit"] {
        terminal.await_text(text);
    }
    for (key, text) in [
        ("p", "Press y"),
        ("p", "Not paused"),
        ("p", "Press y"),
        ("y", "paused  PID"),
        ("r", "serving  PID"),
        ("l", "Configuration reloaded."),
    ] {
        terminal.keys(&[key]);
        terminal.await_text(text);
    }
    terminal.tmux(&["resize-window", "-x", "8", "-y", "3"]);
    until("it fits a tiny window", || {
        !terminal.screen().contains("Latency")
    });
    terminal.tmux(&["resize-window", "-x", "120", "-y", "40"]);
    until("it fills the window", || {
        terminal
            .screen()
            .lines()
            .nth(39)
            .is_some_and(|it| it.contains("q quit"))
    });
    site.run("upgrade").ok();
    terminal.await_text(&format!("serving  PID {}", site.pid()));
    terminal.keys(&["q"]);
    terminal.await_text("restored0");
    assert!(!terminal.screen().contains("Requests/s"));
}

#[test]
fn the_console_opens_the_monitor_and_a_stop_restores_the_terminal() {
    let site = Site::new();
    let terminal = Tmux::open(&site, "sh");
    terminal.enter("before=$(stty -g); ./server_runner start -i -c c.json -P s.pid; [ $before = $(stty -g) ] && echo restored$?");
    terminal.await_text("Type help");
    assert!(
        terminal
            .tmux(&["capture-pane", "-p", "-e"])
            .contains("\x1b[32minfo")
    );
    terminal.enter("monitor");
    terminal.await_text("q quit");
    terminal.keys(&["q"]);
    terminal.await_text("Type help");
    terminal.enter("status");
    terminal.await_text("Phase:      serving");
    terminal.enter("monitor");
    terminal.await_text("q quit");
    site.run("stop --wait").ok();
    terminal.await_text("restored0");
    terminal.await_text("has stopped");

    terminal.enter("clear; NO_COLOR=1 ./server_runner start -i -c c.json -P s.pid; echo ended$?");
    until("it starts afresh", || {
        !terminal.screen().contains("restored0") && terminal.screen().contains("Type help")
    });
    terminal.keys(&["C-d"]);
    terminal.await_text("ended0");
    assert!(
        !terminal
            .tmux(&["capture-pane", "-p", "-e"])
            .contains("\x1b[32m")
    );
}

/// A terminal on a tmux server of the site's own, which ends with the site.
struct Tmux<'a>(&'a Site);

impl<'a> Tmux<'a> {
    fn open(site: &'a Site, shell: &str) -> Self {
        let terminal = Self(site);
        terminal.tmux(&[
            "-f",
            "/dev/null",
            "new-session",
            "-d",
            "-x",
            "140",
            "-y",
            "30",
            shell,
        ]);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = self.0.program("tmux");
        run(command
            .env_remove("NO_COLOR")
            .args(["-u", "-S", "tmux.sock"])
            .args(arguments))
        .ok()
    }

    fn keys(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat());
    }

    fn enter(&self, line: &str) {
        self.keys(&[line, "Enter"]);
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"])
    }

    #[track_caller]
    fn await_text(&self, text: &str) {
        until(text, || self.screen().contains(text));
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the screen:\n{}", self.screen());
        }
    }
}
