//! Start and stop, the PID file, signals and the control socket.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use reactor_tests::until;
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use serde_json::json;

use crate::site::{Client, Site, await_exit, finish, is_alive, process_id, signal};

#[test]
fn a_daemon_starts_reports_and_stops() {
    let site = Site::new();
    let pid = site.daemon();
    assert_eq!(site.get("/pid"), pid.to_string());
    assert_eq!(
        fs::read_link(format!("/proc/{pid}/cwd"))
            .unwrap()
            .as_os_str(),
        "/"
    );
    assert_eq!(
        fs::metadata(site.path("s.pid.sock")).unwrap().mode() & 0o777,
        0o600
    );
    let expected = format!(
        "reactor_server is running\n  PID:        {pid}\n  PID file:   {}\n  Address:    ",
        site.pid_file.display()
    );
    assert!(site.run("status").ok().starts_with(&expected));
    let status = site.status();
    assert_eq!(
        (&status["pid"], &status["phase"]),
        (&json!(pid), &json!("serving"))
    );
    assert_eq!(status["workers"].as_array().unwrap().len(), 2);
    site.run("start -d")
        .fails_with(&format!("already running (PID {pid}"));

    let stopped =
        format!("Sent SIGTERM to reactor_server (PID {pid})\nreactor_server has stopped\n");
    assert_eq!(site.run("stop --wait").ok(), stopped);
    assert!(!is_alive(pid) && !site.pid_file.exists() && !site.path("s.pid.sock").exists());
    assert!(
        site.read("stages")
            .ends_with(&format!("started {pid}\nstopped {pid}\n"))
    );
    assert!(site.read("s.log").ends_with("has stopped\n"));
}

#[test]
fn the_reason_for_a_failed_start_reaches_the_shell_and_nothing_is_left() {
    let site = Site::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    site.run(&format!(
        "start -d -p {}",
        taken.local_addr().unwrap().port()
    ))
    .fails_with("in use");
    site.write("panic-started", "");
    site.run("start -d").fails_with("told to panic at started");
    assert!(!site.pid_file.exists() && site.read("s.log").contains("[critical] cannot start"));
    site.configure(json!({"log": {"file": site.path("c.json/s.log")}}));
    site.run("start").fails_with("cannot open the log");
    until("no process is left", || site.processes().is_empty());
}

#[test]
fn of_twenty_simultaneous_starts_exactly_one_wins() {
    let site = Site::new();
    site.write("s.pid", "left by a crash\n");
    let rivals: Vec<_> = (0..20)
        .map(|_| (site.spawn("start -d"), site.spawn("status")))
        .collect();
    let mut winners = 0;
    for (start, status) in rivals {
        assert_eq!(finish(status).stderr, "");
        match finish(start) {
            ran if ran.code == Some(0) => winners += 1,
            ran => ran.fails_with("already running"),
        }
    }
    assert_eq!(winners, 1);
    assert_eq!(site.get("/pid"), site.pid().to_string());
}

#[test]
fn the_number_in_a_stale_file_is_never_signalled() {
    let site = Site::new();
    let mut bystander = site.program("sleep").arg("60").spawn().unwrap();
    site.write("s.pid", format!("{}\n", bystander.id()));
    for line in ["stop", "stop --wait", "reload", "status"] {
        assert_eq!(site.run(line).stdout, "reactor_server is not running\n");
    }
    let first = site.daemon();
    signal(first, Signal::KILL);
    until("the lock is free", || site.run("status").code == Some(1));
    assert_ne!(site.daemon(), first);
    site.run("stop --wait").ok();
    assert!(bystander.try_wait().unwrap().is_none());
    bystander.kill().unwrap();
}

#[test]
fn a_process_that_does_not_hold_the_locked_file_is_not_signalled() {
    let site = Site::new();
    let mut bystander = site.program("sleep").arg("60").spawn().unwrap();
    site.write("s.pid", format!("{}\n", bystander.id()));
    let file = fs::File::open(&site.pid_file).unwrap();
    file.lock().unwrap();
    site.run("stop").fails_with("does not hold it");
    assert!(bystander.try_wait().unwrap().is_none());
    bystander.kill().unwrap();
}

#[test]
fn a_signal_during_the_start_stops_a_foreground_server_cleanly() {
    for stop in [Signal::TERM, Signal::INT, Signal::HUP] {
        let site = Site::new();
        site.hold("routes");
        let server = site.spawn("start");
        signal(site.reached("routes"), stop);
        site.release("routes");
        assert!(finish(server).ok().ends_with("has stopped\n"));
        assert!(!site.pid_file.exists());
    }
}

#[test]
fn a_thread_that_the_application_started_early_does_not_spoil_a_stop() {
    for stop in [Signal::TERM, Signal::INT, Signal::HUP] {
        let site = Site::new();
        site.write("early-thread", "");
        let server = site.foreground(&mut site.command("start"));
        signal(server.id(), stop);
        assert!(finish(server).ok().ends_with("has stopped\n"));
        assert!(!site.pid_file.exists());
    }
}

#[test]
fn under_nohup_a_hangup_is_ignored() {
    let site = Site::new();
    let mut command = site.command("start");
    // SAFETY: signal is async-signal-safe.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGHUP, libc::SIG_IGN);
            Ok(())
        })
    };
    let server = site.foreground(&mut command);
    signal(server.id(), Signal::HUP);
    site.await_log("SIGHUP is ignored");
    site.run("stop").ok();
    finish(server).ok();
}

#[test]
fn a_drain_finishes_its_requests_unless_interrupted() {
    for interrupt in [false, true] {
        let site = Site::new();
        site.configure(json!({"shutdown_drain_timeout_sec": 300}));
        let pid = site.daemon();
        let mut client = Client::connect(site.address()).unwrap();
        site.hold("slow");
        client.send("/slow").unwrap();
        site.reached("slow");
        site.run("stop").ok();
        until("it drains", || site.status()["phase"] == "draining");
        site.run("stop").ok();
        site.run("reload").ok();
        site.run("upgrade").fails_with("stopping");
        if interrupt {
            signal(pid, Signal::INT);
        } else {
            site.release("slow");
        }
        assert_eq!(client.receive().is_ok(), !interrupt);
        drop(client);
        await_exit(pid);
        assert!(!site.pid_file.exists());
    }
}

#[test]
fn a_blocked_worker_does_not_outlast_the_drain_deadline() {
    let site = Site::new();
    site.configure(json!({"shutdown_drain_timeout_sec": 0}));
    site.daemon();
    let mut client = Client::connect(site.address()).unwrap();
    site.hold("block");
    client.send("/block").unwrap();
    site.reached("block");
    site.run("stop --wait").ok();
    assert!(site.read("s.log").contains("a worker is stuck") && !site.pid_file.exists());
}

#[test]
fn a_dead_worker_is_replaced_until_it_dies_too_often() {
    let site = Site::new();
    let server = site.foreground(&mut site.command("start -w1"));
    let address = site.address();
    let get = |path| Client::connect(address).unwrap().get(path);
    get("/die").unwrap_err();
    site.await_log("is being restarted");
    assert_eq!(get("/pid").unwrap(), server.id().to_string());

    site.write("panic-routes", "");
    get("/die").unwrap_err();
    let ran = finish(server);
    assert!(
        ran.code == Some(1) && ran.stdout.contains("[critical] worker 0 died"),
        "{ran:?}"
    );
    assert!(!site.pid_file.exists());
}

#[test]
fn ready_fails_while_the_listeners_stay_open_for_the_shutdown_delay() {
    let site = Site::new();
    site.configure(json!({"shutdown_delay_sec": 300}));
    let pid = site.daemon();
    let address = site.address();
    let get = |path| Client::connect(address).unwrap().get(path);
    get("/ready").unwrap();
    site.run("stop").ok();
    until("/ready is 503", || {
        get("/ready").is_err_and(|it| it.to_string().contains(" 503"))
    });
    assert_eq!(get("/pid").unwrap(), pid.to_string());
    signal(pid, Signal::INT);
    await_exit(pid);
}

#[test]
fn a_pause_serves_open_connections_and_keeps_new_ones_waiting() {
    let site = Site::new();
    site.daemon();
    let mut open = Client::connect(site.address()).unwrap();
    open.get("/pid").unwrap();
    site.run("pause").ok();
    assert_eq!(site.status()["phase"], "paused");
    let mut waiting = Client::connect(site.address()).unwrap();
    waiting.send("/slow").unwrap();
    (0..20).for_each(|_| drop(open.get("/pid").unwrap()));
    site.run("upgrade").ok();
    assert_eq!(
        site.status()["workers"][0]["counters"]["connections_accepted"],
        0
    );
    assert!(!site.read("stages").contains("slow"));
    site.run("resume").ok();
    waiting.receive().unwrap();
}

#[test]
fn a_path_too_long_for_a_socket_still_works() {
    let mut site = Site::new();
    let folder = site.path(&"d".repeat(200));
    fs::create_dir(&folder).unwrap();
    site.pid_file = folder.join("p".repeat(200));
    site.daemon();
    site.run("upgrade").ok();
    site.run("reload --wait").ok();
    site.run("stop --wait").ok();
    assert_eq!(fs::read_dir(folder).unwrap().count(), 0);
}

#[test]
fn the_socket_answers_when_descriptors_have_run_out() {
    let site = Site::new();
    let pid = site.daemon();
    let address = site.address();
    let open = || fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64;
    let limit = open() + 10;
    prlimit(
        Some(process_id(pid)),
        Resource::Nofile,
        Rlimit {
            current: Some(limit),
            maximum: Some(limit),
        },
    )
    .unwrap();
    let _crowd: Vec<_> = (0..60)
        .map(|_| TcpStream::connect(address).unwrap())
        .collect();
    until("descriptors run out", || open() >= limit);
    for _ in 0..20 {
        assert_eq!(site.status()["pid"], pid);
    }
    site.run("stop --wait").ok();
    assert!(!site.pid_file.exists());
}

#[test]
fn a_silent_or_garbled_client_of_the_socket_harms_no_other() {
    let site = Site::new();
    site.daemon();
    let connect = || UnixStream::connect(site.path("s.pid.sock")).unwrap();
    let (_silent, mut garbled, mut reply) = (connect(), connect(), String::new());
    garbled.write_all(b"{\"command\": \"dance\"}\n").unwrap();
    garbled.read_to_string(&mut reply).unwrap();
    assert!(
        reply.contains("refused") && reply.contains("dance"),
        "{reply}"
    );
    site.run("reload --wait").ok();
}

#[test]
fn the_console_obeys_its_input() {
    let site = Site::new();
    let mut server = site
        .command("start -i")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    server
        .stdin
        .take()
        .unwrap()
        .write_all(b"help\npause\nSTATUS\nresume\n\nreload\ndance\nstop\n")
        .unwrap();
    let output = finish(server).ok();
    for expected in [
        "monitor  show",
        "Phase:      paused",
        "Resumed",
        "Configuration reloaded.",
        "unknown command \"dance\"",
    ] {
        assert!(output.contains(expected), "{expected} is not in {output}");
    }
}

#[test]
fn the_console_waits_on_a_non_blocking_input_and_hears_orders_typed_ahead() {
    let site = Site::new();
    let (input, mut typist) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&input, true).unwrap();
    let server = site.foreground(site.command("start -i").stdin(input));
    typist.write_all(b"monitor\nstop\n").unwrap();
    assert!(finish(server).ok().ends_with("has stopped\n"));
}

#[test]
fn a_piped_monitor_prints_lines_through_an_upgrade_until_the_server_ends() {
    let site = Site::new();
    site.daemon();
    let mut monitor = site.spawn("monitor");
    let mut lines = BufReader::new(monitor.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    until("latency is measured", || {
        site.get("/pid");
        !lines.next().unwrap().ends_with("p99_ms=-")
    });
    site.run("upgrade").ok();
    let successor = format!(" pid={} phase=serving ", site.pid());
    until("it follows", || lines.next().unwrap().contains(&successor));
    site.run("stop --wait").ok();
    assert_eq!(lines.last().unwrap(), "reactor_server is not running");
    finish(monitor).ok();
}
