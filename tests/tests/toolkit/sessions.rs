//! Sessions in files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use reactor_tests::{Running, on_both_backends, until};
use rustix::process::Signal;
use serde_json::json;

use crate::stores::{Browser, VERSION_1, check_store};
use crate::support::*;

fn start_with(name: &str, value: &str) -> Running {
    fixture()
        .command(|command| _ = command.env(name, value))
        .start()
}

/// Another process with the same folder of sessions.
fn beside(server: &Running) -> Running {
    let setup = fixture();
    fs::create_dir_all(folder(server)).unwrap();
    std::os::unix::fs::symlink(folder(server), setup.dir().join("sessions")).unwrap();
    setup.start()
}

fn folder(server: &Running) -> PathBuf {
    server.dir().join("sessions")
}

fn files(server: &Running) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder(server)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn files_are_a_store_for_two_processes() {
    on_both_backends(|backend| {
        let server = fixture().backend(backend).start();
        check_store(&server, &beside(&server));
        assert_eq!(files(&server), [] as [&Path; 0]);
    });
}

#[test]
fn nothing_is_stored_until_something_is_set_and_then_privately() {
    let server = fixture()
        .config(json!({"trusted_proxies": ["127.0.0.1/32"]}))
        .start();
    let mut browser = Browser("session=../../x".into());
    assert_eq!(
        browser.ask(&server, "GET", "unused", "").header("vary"),
        None
    );
    let read = browser.ask(&server, "GET", "values/a", "");
    let headers = ["set-cookie", "vary", "cache-control"].map(|name| read.header(name));
    assert_eq!(headers, [None, Some("Cookie"), Some("private")]);
    assert!(!folder(&server).exists());

    let https = [
        ("X-Forwarded-For", "192.0.2.1"),
        ("X-Forwarded-Proto", "https"),
    ];
    let login = post(&server, "/session/login/ada", &https, "");
    let (id, attributes) = login.header("set-cookie").unwrap()[8..]
        .split_once("; ")
        .unwrap();
    assert_eq!(
        (id.len(), attributes),
        (43, "Path=/; Secure; HttpOnly; SameSite=Lax")
    );
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        (mode(&folder(&server)), mode(&files(&server)[0])),
        (0o700, 0o600)
    );
    assert!(
        !format!(
            "{:?}{}",
            files(&server),
            fs::read_to_string(&files(&server)[0]).unwrap()
        )
        .contains(id)
    );

    let page = get(
        &server,
        "/session/me?a=b",
        &[("Accept", "text/html,*/*;q=0.8")],
    );
    assert_eq!(
        page.header("location"),
        Some("/login?next=%2Fsession%2Fme%3Fa%3Db")
    );
    assert_eq!(
        server.get("/session/me").header("www-authenticate"),
        Some("Session realm=\"restricted\"")
    );
}

#[test]
fn a_kill_in_the_middle_of_writing_loses_nothing_that_was_acknowledged() {
    let (keeper, mut browser) = (fixture().start(), Browser::default());
    browser.login(&keeper, "ada");
    let padding = "x".repeat(30_000);
    for round in 0..5u64 {
        let mut victim = beside(&keeper);
        let put = |number: u64| {
            let (cookie, length) = (&browser.0, padding.len() + 1);
            format!(
                "PUT /session/values/n HTTP/1.1\r\nHost: x\r\nCookie: {cookie}\r\nContent-Length: {length}\r\n\r\n{number}{padding}"
            )
        };
        let mut client = victim.connect();
        assert_eq!(client.send(put(round)).reply().status, 200);
        client.send(put(9));
        std::thread::sleep(std::time::Duration::from_micros(round * 1500));
        victim.signal(Signal::KILL);
        victim.wait();
        let value = browser.value(&keeper, "n");
        assert!(
            [round, 9]
                .iter()
                .any(|number| value == format!("{number}{padding}"))
        );
    }
}

#[test]
fn stored_formats() {
    let server = fixture().start();
    let [cookie, key, record] = VERSION_1;
    let mut browser = Browser(cookie.into());
    fs::create_dir(folder(&server)).unwrap();
    let store = |record: &str| fs::write(folder(&server).join(key), record).unwrap();
    store(record);
    // The first new session sweeps, and must go by the record and not by the file's time.
    Browser::default().login(&server, "bob");
    assert_eq!(
        browser.me(&server).json(),
        json!({"id": "ada", "claims": {"admin": true}})
    );
    assert_eq!(browser.value(&server, "cart"), json!([1, 2]));

    store(&record.replace("\"version\":1", "\"version\":2"));
    assert_eq!(browser.me(&server).status, 503);
    server.wait_for_log("format version 2");
    store(&record[..40]);
    assert_eq!(browser.me(&server).status, 401);
    server.wait_for_log("is damaged");
}

#[test]
fn sessions_expire_and_are_swept_away() {
    let server = start_with("IDLE_MS", "200");
    Browser::default().login(&server, "ada");
    let (old, foreign) = (files(&server).remove(0), folder(&server).join("notes.txt"));
    fs::write(&foreign, "not a session").unwrap();
    until("the old file is swept", || {
        Browser::default().login(&server, "bob");
        !old.exists()
    });
    assert!(foreign.exists());
    let mut idle = Browser::default();
    idle.login(&server, "ada");
    std::thread::sleep(std::time::Duration::from_millis(250));
    assert_eq!(idle.me(&server).status, 401);

    let (server, mut busy) = (start_with("LIFETIME_MS", "300"), Browser::default());
    busy.login(&server, "ada");
    until("even a busy session ends", || {
        busy.me(&server).status == 401
    });
}

#[test]
fn reading_puts_off_the_expiry_but_not_every_time() {
    let server = fixture().start();
    let [cookie, key, record] = VERSION_1;
    let (mut browser, path) = (Browser(cookie.into()), folder(&server).join(key));
    let soon = (std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() + 600_000) as u64;
    fs::create_dir(folder(&server)).unwrap();
    fs::write(&path, record.replace("4900000000000", &soon.to_string())).unwrap();
    let mut expiry_after_reading = || {
        assert_eq!(browser.me(&server).status, 200);
        let record: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        record["expires"].as_u64().unwrap()
    };
    let later = expiry_after_reading();
    assert!(later >= soon + 3_000_000);
    assert_eq!(expiry_after_reading(), later);
}

#[test]
fn anonymous_visitors_cannot_fill_the_store() {
    let server = start_with("MAX_SESSIONS", "10");
    let visits = (0..12).map(|_| Browser::default().set(&server, "a", "b").status);
    assert_eq!(visits.filter(|&status| status == 200).count(), 9);
    server.wait_for_log("max_sessions (10)");
    let mut user = Browser::default();
    assert_eq!(user.login(&server, "ada").status, 200);
    assert_eq!(Browser::default().login(&server, "bob").status, 503);
    assert_eq!(
        (user.set(&server, "a", "b").status, files(&server).len()),
        (200, 10)
    );
    user.ask(&server, "POST", "logout", "");
    assert_eq!(Browser::default().login(&server, "bob").status, 200);
}

#[test]
fn a_store_that_fails_is_a_503_and_logs_nobody_out() {
    on_both_backends(|backend| {
        let (server, mut browser) = (fixture().backend(backend).start(), Browser::default());
        let large = "x".repeat(30_000);
        browser.login(&server, "ada");
        browser.set(&server, "a", &large);
        let cookie = browser.0.clone();

        limit_files(&server, Some(20_000));
        assert_says(
            &browser.set(&server, "b", "new"),
            503,
            "session store is unavailable",
        );
        assert_eq!(browser.login(&server, "ada").status, 503);
        assert_eq!(browser.value(&server, "a"), large);
        assert_eq!(files(&server).len(), 1);
        limit_files(&server, None);

        let away = server.dir().join("away");
        fs::rename(folder(&server), &away).unwrap();
        fs::write(folder(&server), "").unwrap();
        assert_eq!(browser.me(&server).status, 503);
        assert_eq!(browser.ask(&server, "GET", "unused", "").status, 200);
        fs::remove_file(folder(&server)).unwrap();
        fs::rename(&away, folder(&server)).unwrap();

        fs::set_permissions(folder(&server), PermissionsExt::from_mode(0o777)).unwrap();
        assert_eq!(browser.me(&server).status, 503);
        server.wait_for_log("could forge a session");
        fs::set_permissions(folder(&server), PermissionsExt::from_mode(0o700)).unwrap();
        assert_eq!(
            (browser.set(&server, "b", "new").status, browser.0),
            (200, cookie)
        );
    });
}
