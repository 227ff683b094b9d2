//! `user` and `group`. Only root can change them, so anyone else checks the refusal.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown, symlink};

use reactor_tests::until;
use rustix::process::geteuid;
use serde_json::json;

use crate::site::{BINARY, Site, set_mode};

const ID: u32 = 54_321;

/// A site whose server is to become a user without an account. None, after a check, if not root.
fn site_for_user(folder_mode: u32) -> Option<Site> {
    let site = Site::new();
    set_mode(&site.path(""), folder_mode);
    site.install(BINARY.as_ref());
    configure(&site, 2);
    if !geteuid().is_root() {
        site.run("start -d")
            .fails_with("only a server started as root");
        return None;
    }
    Some(site)
}

fn configure(site: &Site, workers: usize) {
    let log = json!({"file": site.path("logs/s.log"), "max_files": 2, "max_file_size": 200});
    site.configure(json!({"user": ID.to_string(), "group": ID.to_string(), "worker_threads": workers, "log": log}));
    set_mode(&site.path("c.json"), 0o644);
}

#[test]
fn every_thread_drops_root_and_everything_still_works() {
    // A folder like /tmp, and one like /run.
    for folder_mode in [0o1777, 0o755] {
        let Some(site) = site_for_user(folder_mode) else {
            return;
        };
        let pid = site.daemon();
        for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap() {
            let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
            for line in [
                format!("Uid:\t{ID}\t{ID}\t{ID}\t{ID}\n"),
                format!("Gid:\t{ID}\t{ID}\t{ID}\t{ID}\n"),
                format!("Groups:\t{ID} \n"),
            ] {
                assert!(status.contains(&line), "{status}");
            }
        }
        site.run("reload --wait").ok();
        let address = site.address();
        configure(&site, 4);
        site.run("upgrade").ok();
        assert_eq!(site.address(), address);
        until("the new one serves", || {
            site.get("/pid") == site.pid().to_string()
        });
        site.run("stop --wait").ok();
        assert!(!site.pid_file.exists() && !site.path("s.pid.sock").exists());
        until("no process is left", || site.processes().is_empty());
        let logs: Vec<_> = fs::read_dir(site.path("logs"))
            .unwrap()
            .map(|it| it.unwrap().metadata().unwrap().uid())
            .collect();
        assert_eq!(logs, [ID, ID]);
    }
}

#[test]
fn what_the_user_cannot_read_is_a_warning_at_the_start() {
    let Some(site) = site_for_user(0o755) else {
        return;
    };
    set_mode(&site.path("c.json"), 0o600);
    let ran = site.run("start -d");
    assert!(
        ran.code == Some(0) && ran.stderr.contains("so reload and upgrade will fail"),
        "{ran:?}"
    );
    site.run("reload --wait").fails_with("Permission denied");
}

#[test]
fn a_log_that_is_a_link_is_not_given_away() {
    let Some(site) = site_for_user(0o755) else {
        return;
    };
    site.write("other", "");
    symlink("other", site.path("s.log")).unwrap();
    site.configure(json!({"user": ID.to_string(), "group": ID.to_string()}));
    site.run("start").fails_with("cannot open the log");
    assert_eq!(fs::metadata(site.path("other")).unwrap().uid(), 0);
}

#[test]
fn a_log_folder_may_be_a_link_of_roots_but_not_of_the_users() {
    let Some(site) = site_for_user(0o755) else {
        return;
    };
    fs::create_dir(site.path("other")).unwrap();
    symlink("other", site.path("logs")).unwrap();
    lchown(site.path("logs"), Some(ID), None).unwrap();
    site.run("start -d").fails_with("root does not own");
    assert_eq!(fs::read_dir(site.path("other")).unwrap().count(), 0);
    lchown(site.path("logs"), Some(0), None).unwrap();
    site.daemon();
}

#[test]
fn a_pid_file_that_root_takes_over_is_closed_to_its_last_owner() {
    let Some(site) = site_for_user(0o1777) else {
        return;
    };
    site.configure(json!({}));
    site.write("s.pid", "");
    set_mode(&site.pid_file, 0o666);
    lchown(&site.pid_file, Some(ID), None).unwrap();
    site.daemon();
    let found = fs::metadata(&site.pid_file).unwrap();
    assert_eq!((found.uid(), found.mode() & 0o777), (0, 0o644));
}
