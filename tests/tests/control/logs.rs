//! Log formats and rotation, and outputs that fail.

use std::fs;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;

use reactor_tests::until;
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use crate::site::{Client, Site, finish, process_id};

/// Each request writes an access line of over 7 kB.
fn flood(site: &Site, requests: usize) {
    let mut client = Client::connect(site.address()).unwrap();
    let path = format!("/long/{}", "x".repeat(7000));
    (0..requests).for_each(|_| drop(client.get(&path).unwrap()));
}

fn with_access_log(site: &Site, mut log: Value, file: impl serde::Serialize) {
    log["access"] = json!({"enabled": true, "file": file});
    site.configure(json!({"log": log, "routes": [{"path": "/long/*rest", "respond": {}}]}));
}

#[test]
fn the_level_the_format_and_the_file_follow_a_reload() {
    let site = Site::new();
    let server = site.foreground(&mut site.command("start"));
    site.configure(
        json!({"typo": 1, "log": {"level": "warn", "format": "json", "file": "new/j.log"}}),
    );
    site.run("reload --wait").ok();
    site.run("stop").ok();
    let console = finish(server).ok();
    assert_eq!(console, site.read("s.log") + &site.read("new/j.log"));

    let shape = console
        .lines()
        .next()
        .unwrap()
        .replace(|it: char| it.is_ascii_digit(), "0");
    assert!(
        shape.starts_with("[0000-00-00 00:00:00.000] [reactor] [info] reactor_server"),
        "{shape}"
    );
    let only: Value = serde_json::from_str(&site.read("new/j.log")).unwrap();
    assert_eq!(only["level"], "warn");
    assert!(
        only["message"]
            .as_str()
            .unwrap()
            .contains("unknown key typo")
    );
}

#[test]
fn a_refused_reload_still_reopens_the_log() {
    let site = Site::new();
    site.daemon();
    site.write("c.json", "{");
    fs::rename(site.path("s.log"), site.path("s.log.1")).unwrap();
    site.run("reload").ok();
    site.await_log("reload failed");
}

#[test]
fn rotation_keeps_every_line_whole_and_all_are_written_at_exit() {
    let site = Site::new();
    with_access_log(
        &site,
        json!({"max_files": 100, "max_file_size": 50_000}),
        site.path("access/a.log"),
    );
    site.daemon();
    flood(&site, 100);
    site.run("stop --wait").ok();
    let files = fs::read_dir(site.path("access"))
        .unwrap()
        .map(|it| fs::read_to_string(it.unwrap().path()).unwrap());
    let files: Vec<_> = files.collect();
    assert!(
        files
            .iter()
            .all(|file| file.len() <= 50_000 && file.ends_with('\n'))
    );
    assert_eq!(
        files
            .concat()
            .lines()
            .filter(|line| line.contains("GET /long/x"))
            .count(),
        100
    );
}

#[test]
fn a_stalled_log_drops_and_reports_lines_and_stops_nothing() {
    let site = Site::new();
    mkfifoat(CWD, site.path("pipe"), Mode::RWXU).unwrap();
    let mut reader = fs::File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(site.path("pipe"))
        .unwrap();
    with_access_log(&site, json!({}), site.path("pipe"));
    site.daemon();
    flood(&site, 1300);
    until("drops are counted", || {
        site.status()["dropped_log_lines"] != 0
    });
    site.run("reload --wait").ok();
    until("drops are reported", || {
        _ = reader.read_to_end(&mut Vec::new());
        site.read("s.log").contains("lines that the log")
    });
}

#[test]
fn a_stalled_standard_output_holds_up_neither_the_file_nor_the_exit() {
    let site = Site::new();
    with_access_log(&site, json!({}), "");
    let mut server = site.foreground(&mut site.command("start"));
    let _never_read = server.stdout.take();
    flood(&site, 100);
    site.run("stop --wait").ok();
    finish(server).ok();
    assert!(site.read("s.log").contains("has stopped"));
}

#[test]
fn a_full_disk_loses_only_the_lines_of_its_time() {
    let site = Site::new();
    with_access_log(&site, json!({}), site.path("a.log"));
    let pid = process_id(site.daemon());
    let limit_files = |current| {
        prlimit(
            Some(pid),
            Resource::Fsize,
            Rlimit {
                current,
                maximum: None,
            },
        )
        .unwrap()
    };
    limit_files(Some(20_000));
    flood(&site, 10);
    until("all but two are dropped", || {
        site.status()["dropped_log_lines"] == 8
    });
    site.await_log("cannot write to the log");
    limit_files(None);
    site.get("/pid");
    site.await_log("dropped 8 lines");
    let last = site.read("a.log").lines().last().unwrap().to_owned();
    assert!(last.starts_with("127.0.0.1") && last.contains("GET /pid") && last.len() < 200);
}

#[test]
fn a_log_that_names_a_descriptor_is_not_rotated() {
    for name in ["/dev/stderr", "/dev/fd/2", "/proc/self/fd/2"] {
        let site = Site::new();
        site.configure(json!({"log": {"file": name, "max_files": 3}}));
        let server = site.foreground(&mut site.command("start"));
        site.run("stop").ok();
        assert!(finish(server).stderr.ends_with("has stopped\n"), "{name}");
    }
}

#[test]
fn the_journal_gets_a_priority_and_no_second_timestamp() {
    use std::os::unix::fs::MetadataExt;
    let site = Site::new();
    site.configure(serde_json::json!({"bind_prot": 1}));
    let journal = std::fs::File::create(site.path("journal")).unwrap();
    let stream = journal
        .metadata()
        .map(|it| format!("{}:{}", it.dev(), it.ino()));
    let mut command = site.command("start");
    command
        .env("JOURNAL_STREAM", stream.unwrap())
        .stdout(journal);
    let mut server = site.foreground(&mut command);
    site.run("stop --wait").ok();
    server.wait().unwrap();
    let lines = site.read("journal");
    assert!(lines.starts_with("<6>reactor_server "), "{lines}");
    assert!(lines.contains("\n<4>c.json:"), "{lines}");
    assert!(site.read("s.log").starts_with("[20"));
}
