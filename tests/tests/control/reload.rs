//! Reloads, asked for or set off by a changed file.

use std::fs;
use std::os::unix::fs::symlink;

use reactor_tests::until;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::site::{Client, Manager, Site, await_exit, finish, run, signal};

fn greeting(body: &str) -> Value {
    json!({"routes": [{"path": "/hi", "respond": {"body": body}}]})
}

#[test]
fn a_reload_reaches_open_connections_on_every_worker_and_skips_restart_keys() {
    let site = Site::new();
    site.configure(greeting("old"));
    site.daemon();
    let address = site.address();
    let mut clients: Vec<_> = (0..16).map(|_| Client::connect(address).unwrap()).collect();
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(client.get("/hi").unwrap(), "old"));

    let mut changed = greeting("new");
    changed["worker_threads"] = json!(1);
    site.configure(changed);
    let ran = site.run("reload --wait");
    assert!(ran.stderr.contains("skipped worker_threads"), "{ran:?}");
    assert_eq!(ran.ok(), "Configuration reloaded.\n");
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(client.get("/hi").unwrap(), "new"));
    assert_eq!(site.status()["workers"].as_array().unwrap().len(), 2);
    site.await_log("skipped worker_threads");
}

#[test]
fn a_refused_reload_changes_nothing_and_says_why() {
    let site = Site::new();
    site.configure(greeting("old"));
    site.daemon();
    let refused = |reason: &str| {
        site.run("reload --wait").fails_with(reason);
        assert_eq!(site.get("/hi"), "old");
    };
    for (text, reason) in [
        ("{", "c.json:1:"),
        ("", "the file is empty"),
        ("{}", "log.file must be"),
    ] {
        site.write("c.json", text);
        refused(reason);
    }
    let mut unwritable = greeting("new");
    unwritable["log"] = json!({"file": site.path("c.json/x.log")});
    site.configure(unwritable);
    refused("cannot open the log");
    site.configure(
        json!({"log": {"level": "critical"}, "routes": [{"path": "/:a([", "echo": {}}]}),
    );
    refused("routes[0]");
    site.remove("c.json");
    refused("cannot read the config file");
    site.await_log("stays: cannot read the config file");
    assert_eq!(site.status()["reloads_failed"], 6);
}

#[test]
fn a_default_file_that_has_vanished_does_not_reset_the_config() {
    let site = Site::new();
    fs::create_dir(site.path("config")).unwrap();
    fs::rename(site.path("c.json"), site.path("config/server.json")).unwrap();
    run(site.bare("start -d -P").arg(&site.pid_file)).ok();
    site.remove("config/server.json");
    site.run("reload --wait")
        .fails_with("cannot read the config file");
    site.run("upgrade")
        .fails_with("cannot read the config file");
}

#[test]
fn status_answers_during_a_reload_and_a_stop_waits_its_turn() {
    let site = Site::new();
    let mut command = site.command("start -d");
    let manager = Manager::listen(&site, &mut command);
    run(&mut command).ok();
    manager.expect("READY=1");
    let pid = site.pid();
    let mut client = Client::connect(site.address()).unwrap();
    site.hold("block");
    client.send("/block").unwrap();
    site.reached("block");
    let reload = site.spawn("reload --wait");
    manager.expect("RELOADING=1");
    assert_eq!(site.status()["pid"], pid);
    signal(pid, Signal::HUP);
    signal(pid, Signal::TERM);
    site.release("block");
    finish(reload).ok();
    await_exit(pid);
    assert!(!site.pid_file.exists());
}

#[test]
fn watching_sees_writes_renames_and_swapped_links() {
    let site = Site::new();
    for (release, body) in [("one", "first"), ("two", "second")] {
        fs::create_dir_all(site.path(&format!("{release}/views/deep"))).unwrap();
        let mut config = greeting(body);
        config["watch_paths"] = json!(["current/views"]);
        config["log"] = json!({"file": site.path("current/views/s.log")});
        site.configure(config);
        fs::rename(site.path("c.json"), site.path(&format!("{release}/c.json"))).unwrap();
    }
    symlink("one", site.path("current")).unwrap();
    symlink("current/c.json", site.path("c.json")).unwrap();
    site.run("start -d --watch").ok();

    symlink("two", site.path("next")).unwrap();
    fs::rename(site.path("next"), site.path("current")).unwrap();
    until("the swap is seen", || site.status()["reloads_ok"] == 1);
    assert_eq!(site.get("/hi"), "second");
    site.write("two/views/deep/page.html", "<p>");
    until("the view is seen", || site.status()["reloads_ok"] == 2);
    fs::write(site.path("two/c.json"), "{").unwrap();
    until("the fault is seen", || site.status()["reloads_failed"] != 0);
    site.configure(greeting("third"));
    until("the rename is seen", || site.get("/hi") == "third");
    assert_eq!(site.status()["reloads_ok"], 3);
}

#[test]
fn an_unchanged_config_still_reads_its_certificate_again() {
    let site = Site::new();
    let issue = || rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (old, new) = (issue(), issue());
    site.write("cert.pem", old.cert.pem());
    site.write("key.pem", old.signing_key.serialize_pem());
    site.configure(json!({"tls": {"enabled": true, "cert_file": site.path("cert.pem"), "key_file": site.path("key.pem")}}));
    site.run("start -d --watch").ok();
    site.write("cert.pem", new.cert.pem());
    until("the odd pair is refused", || {
        site.status()["reloads_failed"] == 1
    });
    site.write("key.pem", new.signing_key.serialize_pem());
    until("the new pair is taken", || site.status()["reloads_ok"] == 1);
}
