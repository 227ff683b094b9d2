//! The processes that still drain after an upgrade.

use std::fs;

use reactor_tests::until;
use rustix::process::Signal;
use serde_json::json;

use crate::site::{Client, Manager, Site, await_exit, is_alive, signal};

/// Upgrades the server while it holds a request, and gives the old PID and that client.
fn upgrade_while_busy(site: &Site) -> (u32, Client) {
    let mut client = Client::connect(site.address()).unwrap();
    site.hold("slow");
    client.send("/slow").unwrap();
    let old = site.reached("slow");
    site.run("upgrade").ok();
    (old, client)
}

fn parent_of(pid: u32) -> u32 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"));
    parent.unwrap().trim().parse().unwrap()
}

#[test]
fn the_new_settings_give_the_old_process_its_time() {
    let site = Site::new();
    site.configure(json!({"shutdown_drain_timeout_sec": 0}));
    site.daemon();
    site.configure(json!({"shutdown_drain_timeout_sec": 0, "upgrade_drain_timeout_sec": 3600}));
    let (old, mut client) = upgrade_while_busy(&site);
    site.await_log("draining for up to 3600 s");
    assert_eq!(parent_of(site.pid()), parent_of(old));
    assert_eq!(site.status()["generation"], 1);
    site.release("slow");
    client.receive().unwrap();
    drop(client);
    await_exit(old);

    site.configure(json!({"shutdown_drain_timeout_sec": 300, "upgrade_drain_timeout_sec": 0}));
    let (old, mut client) = upgrade_while_busy(&site);
    client.receive().unwrap_err();
    await_exit(old);
}

#[test]
fn a_stop_ends_every_generation_and_waits_for_them() {
    for (limit, is_released) in [(1, false), (300, true)] {
        let site = Site::new();
        let limits =
            |stop| json!({"shutdown_drain_timeout_sec": stop, "upgrade_drain_timeout_sec": 3600});
        site.configure(limits(300));
        site.daemon();
        let first = upgrade_while_busy(&site);
        // A generation that has come and gone in between does not cut the line.
        site.run("upgrade").ok();
        site.configure(limits(limit));
        let second = upgrade_while_busy(&site);
        let last = site.pid();
        site.run("stop").ok();
        site.await_log("stopping");
        if is_released {
            assert!(is_alive(last));
            site.release("slow");
        }
        for (_, mut client) in [first, second] {
            assert_eq!(client.receive().is_ok(), is_released);
        }
        until("no process is left", || site.processes().is_empty());
    }
}

#[test]
fn an_old_process_makes_way_for_a_restart_when_its_successor_crashes() {
    let site = Site::new();
    site.configure(json!({"shutdown_drain_timeout_sec": 300}));
    let mut command = site.command("start");
    let _manager = Manager::listen(&site, &mut command);
    let mut server = site.foreground(&mut command);
    let (old, _client) = upgrade_while_busy(&site);
    signal(site.pid(), Signal::KILL);
    await_exit(old);
    server.wait().unwrap();
    assert!(
        site.read("s.log")
            .contains("the process that took over has gone")
    );
}

#[test]
fn sigusr1_reopens_the_logs_of_every_generation_and_does_nothing_else() {
    let site = Site::new();
    site.daemon();
    let (old, client) = upgrade_while_busy(&site);
    site.configure(json!({"routes": [{"path": "/draft", "respond": {}}]}));
    fs::rename(site.path("s.log"), site.path("s.log.1")).unwrap();
    let said = site.run("reopen").ok();
    assert_eq!(
        said,
        format!("Sent SIGUSR1 to reactor_server (PID {})\n", site.pid())
    );
    site.await_log("the logs were reopened");
    assert_eq!(site.status()["reloads_ok"], 0);
    until("the old process has let go of the renamed file", || {
        let open = fs::read_dir(format!("/proc/{old}/fd")).unwrap().flatten();
        !(open.flat_map(|it| fs::read_link(it.path()))).any(|path| path.ends_with("s.log.1"))
    });
    site.release("slow");
    drop(client);
    site.await_log(&format!("PID {old} has stopped"));
}

#[test]
fn a_start_waits_for_a_port_that_a_dead_server_still_holds() {
    let (site, port) = (Site::new(), reactor_tests::free_port());
    site.configure(json!({"bind_port": port}));
    for _ in 0..10 {
        let mut server = site.foreground(&mut site.command("start"));
        server.kill().unwrap();
        server.wait().unwrap();
    }
    let holder = std::net::TcpListener::bind(("127.0.0.1", port));
    site.remove("s.log");
    let start = site.spawn("start -d");
    site.await_log("is starting");
    std::thread::sleep(std::time::Duration::from_millis(100));
    drop(holder);
    crate::site::finish(start).ok();
}
