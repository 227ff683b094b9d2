//! The cache is fresh, bounded and cheap, and gives back what it holds.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::symlink;
use std::thread::sleep;
use std::time::{Duration, UNIX_EPOCH};

use reactor_tests::{Running, noise, until};
use serde_json::json;

use crate::{put, with_site};

const FRESHNESS: Duration = Duration::from_secs(1);

#[test]
fn every_kind_of_change_shows_within_a_second() {
    with_site(json!({}), |server, root| {
        let undated = |name, content: &str| {
            let file = File::open(put(root, name, content)).unwrap();
            file.set_modified(UNIX_EPOCH).unwrap();
        };
        undated("edited", "one");
        put(root, "deleted", "x");
        put(root, "replaced", noise(1, 100_000));
        // Long enough for the server to trust the files' dates.
        sleep(Duration::from_millis(2100));
        let mut client = server.connect();
        let names = ["/edited", "/deleted", "/replaced", "/created"];
        let before = names.map(|name| client.get(name));
        assert_eq!(before.each_ref().map(|it| it.status), [200, 200, 200, 404]);

        undated("edited", "two");
        fs::remove_file(root.join("deleted")).unwrap();
        fs::rename(put(root, "new", noise(2, 100_000)), root.join("replaced")).unwrap();
        put(root, "created", "x");
        sleep(FRESHNESS);
        let after = names.map(|name| client.get(name));
        assert_eq!(after.each_ref().map(|it| it.status), [200, 404, 200, 200]);
        assert_eq!(after[0].text(), "two");
        assert_ne!(after[0].header("etag"), before[0].header("etag"));
        assert!(after[2].body == noise(2, 100_000));
    });
}

#[test]
fn a_root_that_is_a_link_can_be_swapped_under_steady_demand() {
    with_site(json!({}), |server, root| {
        let deploy = |release: &str| {
            put(&server.dir().join(release), "index.html", release);
            symlink(release, server.dir().join("next")).unwrap();
            fs::rename(server.dir().join("next"), root).unwrap();
        };
        fs::remove_dir(root).unwrap();
        let mut client = server.connect();
        for release in ["one", "two", "three"] {
            deploy(release);
            until("the release is served", || {
                let reply = client.get("/");
                assert_eq!(reply.status, 200);
                reply.text() == release
            });
        }
    });
}

#[test]
fn a_hit_on_a_small_file_allocates_nothing() {
    with_site(json!({}), |server, root| {
        put(root, "a.css", noise(1, 4096));
        put(root, "a.css.gz", noise(1, 1000));
        let mut client = server.connect();
        // A round in which the file is checked again does allocate.
        until("a round allocates nothing", || {
            let before = client.get("/allocations").json();
            for headers in [&[][..], &[("Accept-Encoding", "br, gzip")]] {
                assert_eq!(client.request("GET", "/a.css", headers, b"").status, 200);
            }
            client.get("/allocations").json() == before
        });
    });
}

#[test]
fn memory_and_descriptors_are_bounded_and_come_back() {
    with_site(json!({}), |server, root| {
        let (small, large) = (put(root, "s", [0; 65_536]), put(root, "l", [0; 65_537]));
        let (mut client, memory) = (server.connect(), server.memory());
        for index in 0..2000 {
            for (prefix, original) in [("s", &small), ("l", &large)] {
                fs::hard_link(original, root.join(format!("{prefix}{index}"))).unwrap();
                let head = client.request("HEAD", &format!("/{prefix}{index}"), &[], b"");
                assert_eq!(head.status, 200);
            }
        }
        // The small files come to 125 MiB. The cache keeps 16, and so may each thread's allocator.
        assert!(server.memory() < memory + (80 << 20));
        until("no more than the limit is open", || {
            open_files(server) <= 256
        });
        until("idle files are closed", || open_files(server) == 0);
    });
}

#[test]
fn a_reader_that_stalls_holds_no_memory_and_a_file_that_shrinks_never_looks_complete() {
    with_site(json!({}), |server, root| {
        let file = File::create(root.join("huge")).unwrap();
        file.set_len(1 << 30).unwrap();
        let memory = server.memory();
        let mut clients = [server.connect(), server.connect()];
        for client in &mut clients {
            client.send("GET /huge HTTP/1.1\r\nHost: a\r\n\r\n");
            assert_eq!(client.read_head().unwrap().status, 200);
            client.0.read_exact(&mut vec![0; 4 << 20]).unwrap();
        }
        assert!(server.memory() < memory + (8 << 20));
        let [leaving, mut staying] = clients;
        leaving.reset();
        file.set_len(0).unwrap();
        let rest = std::io::copy(&mut staying.0, &mut std::io::sink()).unwrap();
        assert!(rest < 1 << 29);
        server.wait_for_log("the file shrank");
    });
}

fn open_files(server: &Running) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
    let targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let root = server.dir().join("www").canonicalize().unwrap();
    targets.filter(|path| path.starts_with(&root)).count()
}

#[test]
fn a_file_that_is_found_on_the_worker_is_the_same_and_as_confined() {
    with_site(json!({"extensions": ["html"]}), |server, root| {
        put(server.dir(), "outside/secret", "secret");
        symlink("../outside", root.join("folder")).unwrap();
        symlink("../outside/secret", root.join("link")).unwrap();
        symlink("d/0.html", root.join("inside")).unwrap();
        (0..40).for_each(|it| _ = put(root, format!("d/{it}.html"), "text"));
        // So the kernel has every name in memory, and the server trusts the dates.
        assert!(
            ["folder/secret", "link"]
                .iter()
                .all(|it| root.join(it).exists())
        );
        sleep(Duration::from_millis(2100));
        let mut client = server.connect();
        let first = client.get("/inside");
        for index in 0..30 {
            let reply = client.get(&format!("/d/{index}"));
            assert_eq!(
                (reply.text(), reply.header("etag")),
                (first.text(), first.header("etag"))
            );
            assert_eq!(
                ["/link", "/folder/secret", "/d/none"].map(|it| client.get(it).status),
                [404; 3]
            );
        }
        // The folder was known to have no compressed files.
        put(root, "d/39.html.gz", "packed");
        sleep(FRESHNESS);
        assert_eq!(
            client
                .request("GET", "/d/39", &[("Accept-Encoding", "gzip")], b"")
                .text(),
            "packed"
        );
    });
}
