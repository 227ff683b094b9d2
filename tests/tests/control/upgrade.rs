//! Replacing the process.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use reactor_tests::{PATIENCE, until};
use rustix::process::Signal;
use serde_json::json;

use crate::site::{BINARY, Client, Site, await_exit, finish, signal};

#[test]
fn twenty_reloads_and_upgrades_under_load_fail_no_request() {
    let site = Site::new();
    let first = site.daemon();
    let descriptors = |pid| fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
    let address = site.address();
    let at_first = descriptors(first);
    let done = Arc::new(AtomicBool::new(false));
    let clients = [true, true, false, false].map(|keep_alive| {
        let done = done.clone();
        std::thread::spawn(move || load(address, keep_alive, &done))
    });
    for workers in [3, 1, 4, 2].into_iter().cycle().take(20) {
        site.configure(json!({"worker_threads": workers}));
        let (reloaded, old) = (site.run("reload --wait"), site.pid());
        let upgraded = site.run("upgrade");
        assert!(
            !reloaded.stderr.contains("variable") && upgraded.stderr.is_empty(),
            "{reloaded:?} {upgraded:?}"
        );
        reloaded.ok();
        let said = upgraded.ok();
        assert_eq!(
            said,
            format!(
                "Upgraded reactor_server (PID {old} to PID {})\n",
                site.pid()
            )
        );
        assert_eq!(site.status()["workers"].as_array().unwrap().len(), workers);
    }
    done.store(true, Ordering::Relaxed);
    for client in clients {
        assert!(client.join().unwrap().expect("no request fails").len() > 1);
    }
    until("only the last is left", || site.processes() == [site.pid()]);
    // The two surplus listeners of the four-worker rounds stay, since closing one would reset its queue.
    until("no descriptor has leaked", || {
        descriptors(site.pid()) <= at_first + 4
    });
}

/// Gives the PIDs that answered.
fn load(address: SocketAddr, keep_alive: bool, done: &AtomicBool) -> io::Result<HashSet<String>> {
    let deadline = Instant::now() + 4 * PATIENCE;
    let running = || !done.load(Ordering::Relaxed) && Instant::now() < deadline;
    let mut answered = HashSet::new();
    while running() {
        let mut client = Client::connect(address)?;
        loop {
            answered.insert(client.get("/pid")?);
            std::thread::sleep(Duration::from_micros(500));
            if !keep_alive || client.closing || !running() {
                break;
            }
        }
    }
    Ok(answered)
}

#[test]
fn the_binary_now_on_disk_takes_over_while_the_old_one_finishes() {
    let site = Site::new();
    site.configure(json!({"listeners": [{"address": "unix:app.sock"}]}));
    site.install(BINARY.as_ref());
    let old = site.daemon();
    let mut client = Client::connect(site.address()).unwrap();
    site.hold("slow");
    client.send("/slow").unwrap();
    site.reached("slow");

    site.write(
        "script",
        format!("#!/bin/sh\necho new > \"$FIXTURE_DIR/ran\"\nexec '{BINARY}' \"$@\"\n"),
    );
    site.install(&site.path("script"));
    site.run("upgrade").ok();
    assert_eq!(site.read("ran"), "new\n");
    site.release("slow");
    assert_eq!(
        (client.receive().unwrap(), client.closing),
        (old.to_string(), true)
    );
    drop(client);
    await_exit(old);

    let (mut unix, mut response) = (
        UnixStream::connect(site.path("app.sock")).unwrap(),
        String::new(),
    );
    unix.write_all(b"GET /pid HTTP/1.0\r\n\r\n").unwrap();
    unix.read_to_string(&mut response).unwrap();
    assert!(response.ends_with(&site.pid().to_string()), "{response}");
    site.run("stop --wait").ok();
    assert!(!site.pid_file.exists() && !site.path("app.sock").exists());
}

#[test]
fn after_a_failed_upgrade_the_old_process_serves_and_the_command_says_why() {
    let site = Site::new();
    let unix = json!({"listeners": [{"address": "unix:app.sock"}]});
    site.configure(unix.clone());
    let pid = site.daemon();
    let upgrade_fails = |reason| {
        crate::site::run(site.program(BINARY).args(["upgrade", "-P", "s.pid"])).fails_with(reason);
        assert_eq!(site.pid(), pid);
        UnixStream::connect(site.path("app.sock")).unwrap();
    };
    site.configure(json!({"max_connections": -1}));
    upgrade_fails("max_connections is -1");
    site.configure(unix);
    for stage in ["routes", "started"] {
        site.write(&format!("panic-{stage}"), "");
        upgrade_fails("told to panic");
        site.remove(&format!("panic-{stage}"));
    }
    site.write("script", "#!/bin/sh\nexit 3\n");
    site.install(&site.path("script"));
    upgrade_fails("exit status: 3");
    site.remove("server_runner");
    upgrade_fails("No such file");

    site.install(BINARY.as_ref());
    assert_eq!(site.get("/pid"), pid.to_string());
    site.run("upgrade").ok();
}

/// A daemon, an upgrade command, and a successor that serves but has not said so.
fn halfway(site: &Site) -> (u32, Child, u32) {
    let old = site.daemon();
    site.hold("started");
    let upgrade = site.spawn("upgrade");
    (old, upgrade, site.reached("started"))
}

#[test]
fn if_the_new_process_is_killed_the_old_one_carries_on() {
    let site = Site::new();
    let (old, upgrade, new) = halfway(&site);
    signal(new, Signal::KILL);
    finish(upgrade).fails_with("SIGKILL");
    (0..10).for_each(|_| assert_eq!(site.get("/pid"), old.to_string()));
    site.run("stop --wait").ok();
    assert!(!site.pid_file.exists());
}

#[test]
fn if_the_old_process_is_killed_the_new_one_carries_on() {
    let site = Site::new();
    let (old, upgrade, new) = halfway(&site);
    signal(old, Signal::KILL);
    finish(upgrade).fails_with("ended before it answered");
    site.run("start -d").fails_with("already running");
    site.release("started");
    assert_eq!((site.get("/pid"), site.pid()), (new.to_string(), new));
    site.run("stop --wait").ok();
    assert!(!site.pid_file.exists());
}

#[test]
fn a_stop_during_an_upgrade_ends_both() {
    let site = Site::new();
    let (_, upgrade, _) = halfway(&site);
    site.run("stop --wait").ok();
    finish(upgrade).fails_with("told to stop");
    assert!(site.processes().is_empty() && !site.pid_file.exists());
}

#[test]
fn orders_during_an_upgrade_reach_the_new_process() {
    let site = Site::new();
    let (_, upgrade, new) = halfway(&site);
    site.configure(json!({"routes": [{"path": "/late", "respond": {"body": "late"}}]}));
    site.run("reload").ok();
    let pause = site.spawn("pause");
    site.run("upgrade").fails_with("already under way");
    site.release("started");
    finish(upgrade).ok();
    finish(pause).ok();
    let status = site.status();
    assert_eq!(
        json!([status["pid"], status["phase"], status["reloads_ok"]]),
        json!([new, "paused", 1])
    );

    site.run("upgrade").ok();
    assert_eq!(site.status()["phase"], "paused");
    site.run("resume").ok();
    assert_eq!(site.get("/late"), "late");
}

#[test]
fn a_draining_predecessor_neither_bars_nor_disturbs_a_fresh_start() {
    let site = Site::new();
    let old = site.daemon();
    let mut client = Client::connect(site.address()).unwrap();
    site.hold("slow");
    client.send("/slow").unwrap();
    site.reached("slow");
    site.run("upgrade").ok();
    signal(site.pid(), Signal::KILL);
    until("the lock is free", || site.run("status").code == Some(1));
    let fresh = site.daemon();
    site.release("slow");
    client.receive().unwrap();
    drop(client);
    await_exit(old);
    assert_eq!(site.status()["pid"], fresh);
}

#[test]
fn a_daemon_and_its_successor_keep_sessions_where_the_first_was_started() {
    let site = Site::new();
    let old = site.daemon();
    site.get("/visit");
    site.run("upgrade").ok();
    await_exit(old);
    site.get("/visit");
    assert_eq!(site.path("sessions").read_dir().unwrap().count(), 2);
}
