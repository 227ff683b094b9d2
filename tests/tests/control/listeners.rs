//! Listeners that an upgrade adds, keeps or removes.

use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};

use serde_json::json;

use crate::site::{BINARY, Site, await_exit, finish};

fn listen_on(site: &Site, names: &[&str]) {
    let entry = |name: &&str| json!({"address": format!("unix:{}", site.path(name).display())});
    site.configure(json!({"listeners": names.iter().map(entry).collect::<Vec<_>>()}));
}

/// `start` starts the server, and returns once it serves.
fn removes_what_it_made(site: &Site, start: impl FnOnce()) {
    listen_on(site, &["kept", "dropped"]);
    start();
    for names in [&["kept", "dropped"][..], &["kept", "added"]] {
        listen_on(site, names);
        let old = site.pid();
        site.run("upgrade").ok();
        await_exit(old);
        for name in names {
            UnixStream::connect(site.path(name)).unwrap();
        }
    }
    assert_eq!(site.status()["addresses"].as_array().unwrap().len(), 3);
    assert!(!site.path("dropped").exists());
    site.run("stop --wait").ok();
    assert!(!site.path("kept").exists() && !site.path("added").exists());
}

#[test]
fn a_socket_file_goes_with_its_listener() {
    let site = Site::new();
    removes_what_it_made(&site, || _ = site.daemon());
}

#[test]
fn under_socket_activation_our_own_listeners_stay_ours() {
    let (site, mut server) = (Site::new(), None);
    let passed = UnixListener::bind(site.path("passed")).unwrap();
    let script = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" start -c c.json -P s.pid 3<&0 </dev/null"#;
    let mut command = site.program("sh");
    command
        .args(["-c", script, BINARY])
        .stdin(OwnedFd::from(passed));
    removes_what_it_made(&site, || server = Some(site.foreground(&mut command)));
    finish(server.unwrap()).ok();
    assert!(site.path("passed").exists());
}
