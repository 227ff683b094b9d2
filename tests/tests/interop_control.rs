//! The control plane with real logrotate, strace and the tools of systemd.
#![cfg(feature = "interop")]

#[path = "control/site.rs"]
mod site;

use std::collections::HashSet;
use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;

use reactor_tests::{repository, until};
use serde_json::json;
use site::{BINARY, Client, Manager, Site, finish, run, set_mode};

#[test]
fn logrotate_with_the_shipped_rule_loses_no_line() {
    let site = Site::new();
    let access = json!({"enabled": true, "file": site.path("access.log")});
    site.configure(json!({"log": {"file": site.path("reactor.log"), "access": access}}));
    let rule = fs::read_to_string(repository().join("deploy/logrotate.conf")).unwrap();
    let rule = rule
        .replace("/var/log/reactor_server/", site.path("").to_str().unwrap())
        .replace(
            "/run/reactor_server/reactor_server.pid",
            site.pid_file.to_str().unwrap(),
        )
        .replace("/usr/bin/server_runner", BINARY)
        .replace("su reactor_server reactor_server", "");
    site.write("rule", rule);
    set_mode(&site.path("rule"), 0o644);
    site.daemon();

    let mut client = Client::connect(site.address()).unwrap();
    let mut requests = 0;
    for _ in 0..5 {
        let mut logrotate = site
            .program("/usr/sbin/logrotate")
            .args(["-f", "-s", "state", "rule"])
            .spawn()
            .unwrap();
        until("a rotation ends and lines follow it", || {
            (0..20).for_each(|_| drop(client.get("/pid").unwrap()));
            requests += 20;
            logrotate.try_wait().unwrap().is_some() && !site.read("access.log").is_empty()
        });
        finish(logrotate).ok();
    }
    site.run("stop --wait").ok();
    assert!(site.path("access.log.4.gz").exists());
    let all = |pattern| {
        run(site
            .program("sh")
            .args(["-c", &format!("zcat -f {pattern}")]))
        .ok()
    };
    assert_eq!(all("access.log*").matches("GET /pid").count(), requests);
    assert_eq!(
        all("reactor.log*")
            .matches("the logs were reopened")
            .count(),
        5
    );
}

#[test]
fn systemd_accepts_the_units_and_rates_the_service_safe() {
    let site = Site::new();
    let units = ["reactor_server.service", "reactor_server.socket"];
    for unit in units {
        let text = fs::read_to_string(repository().join("systemd").join(unit)).unwrap();
        site.write(unit, text.replace("/usr/bin/server_runner", BINARY));
    }
    let verified = run(site
        .program("systemd-analyze")
        .args(["verify", "--man=no"])
        .args(units.map(|it| site.path(it))));
    assert!(
        verified.code == Some(0) && !verified.stderr.contains("reactor_server"),
        "{verified:?}"
    );
    let rate = ["security", "--offline=true", "--threshold=20"];
    run(site
        .program("systemd-analyze")
        .args(rate)
        .arg(site.path(units[0])))
    .ok();
}

#[test]
fn the_service_filter_allows_every_system_call_that_the_server_makes() {
    let site = Site::new();
    let unit = fs::read_to_string(repository().join("systemd/reactor_server.service")).unwrap();
    let mut allowed = system_calls(&site, "@default");
    for filter in unit
        .lines()
        .filter_map(|line| line.strip_prefix("SystemCallFilter="))
    {
        match filter.strip_prefix('~') {
            Some(denied) => allowed = &allowed - &system_calls(&site, denied),
            None => allowed.extend(system_calls(&site, filter)),
        }
    }
    site.configure(json!({"listeners": [{"address": "unix:a.sock", "mode": "0660"}]}));
    let mut traced = site.program("strace");
    traced.args([
        "-f", "-c", "-U", "name", "-o", "calls", BINARY, "start", "--root", ".", "-c", "c.json",
        "-P", "s.pid",
    ]);
    let server = site.foreground(&mut traced);
    site.write("large", "x".repeat(4 << 20));
    assert_eq!(site.get("/large").len(), 4 << 20);
    for order in ["reload --wait", "pause", "resume", "upgrade", "stop --wait"] {
        site.run(order).ok();
    }
    finish(server).ok();
    let table = site.read("calls");
    let made = table
        .split_whitespace()
        .filter(|it| !it.starts_with('-') && !["syscall", "total"].contains(it));
    let refused: Vec<_> = made.filter(|call| !allowed.contains(*call)).collect();
    assert!(
        table.contains("sched_setaffinity") && refused.is_empty(),
        "{refused:?}"
    );
}

/// The calls that a list of names and `@groups` stands for.
fn system_calls(site: &Site, list: &str) -> HashSet<String> {
    let expand = |name: &str| {
        if !name.starts_with('@') {
            return HashSet::from([name.to_owned()]);
        }
        let listing = run(site
            .program("systemd-analyze")
            .args(["syscall-filter", name]))
        .ok();
        let members: Vec<_> = listing
            .lines()
            .skip(1)
            .filter(|line| !line.contains('#'))
            .collect();
        system_calls(site, &members.join(" "))
    };
    list.split_whitespace().flat_map(expand).collect()
}

#[test]
fn an_activated_server_keeps_its_sockets_through_an_upgrade() {
    let site = Site::new();
    // The tool cannot take port 0. On an address of this test's own, a free port stays free.
    let address = TcpListener::bind("127.83.68.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mut command = site.program("systemd-socket-activate");
    let manager = Manager::listen(&site, &mut command);
    command
        .args([
            "-E",
            "NOTIFY_SOCKET",
            "-E",
            "FIXTURE_DIR",
            "-l",
            &address.to_string(),
            "-l",
        ])
        .arg(site.path("a.sock"));
    let server = command
        .args([BINARY, "start", "-c", "c.json", "-P", "s.pid"])
        .spawn()
        .unwrap();
    until("the sockets are open", || site.path("a.sock").exists());
    let pid = || Client::connect(address).unwrap().get("/pid").unwrap();
    assert_eq!(pid(), server.id().to_string());
    manager.expect("READY=1\n");
    let addresses = site.status()["addresses"].clone();
    assert_eq!(addresses.as_array().unwrap().len(), 2);

    for _ in 0..2 {
        site.run("upgrade").ok();
        until("the new one serves", || pid() == site.pid().to_string());
        assert_eq!(site.status()["addresses"], addresses);
    }
    site.run("stop --wait").ok();
    finish(server).ok();
    assert!(site.path("a.sock").exists());
}

#[test]
fn the_first_process_of_a_container_refuses_to_upgrade() {
    let site = Site::new();
    let mut command = site.program("unshare");
    command.args([
        "--map-root-user",
        "--pid",
        "--fork",
        BINARY,
        "start",
        "-c",
        "c.json",
        "-P",
        "s.pid",
    ]);
    let mut server = site.foreground(&mut command);
    site.run("upgrade").fails_with("PID 1");
    assert_eq!(site.get("/pid"), "1");
    server.kill().unwrap();
    server.wait().unwrap();
}

#[test]
fn syslog_gets_the_log_and_the_reason_that_there_is_none() {
    let site = Site::new();
    fs::create_dir(site.path("dev")).unwrap();
    site.write("dev/null", "");
    let syslog = Manager(UnixDatagram::bind(site.path("dev/log")).unwrap());
    // In a mount namespace of its own, the server's /dev/log is the socket above.
    let script = "mount --bind /dev/null dev/null && mount --rbind dev /dev && exec ./server_runner start -d -c c.json -P \"$PWD/s.pid\"";
    let start = || {
        run(site
            .program("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c", script]))
    };
    site.configure(json!({"log": {"file": site.path("c.json/s.log")}}));
    start().fails_with("cannot open the log");
    assert!(syslog.expect("<26>").contains("cannot open the log"));
    site.configure(json!({"log": {"syslog": true}}));
    start().ok();
    assert!(
        syslog
            .expect("<30>")
            .contains(&format!("reactor_server[{}]: reactor_server ", site.pid()))
    );
}
