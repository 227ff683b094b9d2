//! Nothing outside the root, and nothing hidden, is served.

use std::fs::{Permissions, set_permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;

use rustix::fs::{CWD, FileType, Mode};
use serde_json::json;

use crate::{put, site, with_site};

#[test]
fn no_spelling_leaves_the_root_or_shows_a_dotfile() {
    with_site(json!({"listing": true}), |server, root| {
        put(server.dir(), "secret", "secret");
        put(root, "sub/file", "public");
        put(root, ".env", "secret");
        put(root, "sub/.git/config", "secret");
        put(root, ".well-known/.key", "secret");
        put(root, ".well-known/security.txt", "public");
        let absolute = format!("/{}/secret", server.dir().display());
        for target in [
            "/../secret",
            "/%2e%2e/secret",
            "/sub/../../secret",
            "/sub/..%2f..%2fsecret",
            "/sub%2f..%2f..%2fsecret",
            "/sub\\..\\..\\secret",
            "/%252e%252e/secret",
            "/%c0%ae%c0%ae/secret",
            "/.well-known/../../secret",
            "/.env",
            "/%2Eenv",
            "/sub/.git/config",
            "/.well-known/.key",
            "/sub/file/.",
            "/./.env",
            "/sub%2Ffile",
            &absolute,
            &format!("/{}", "a".repeat(300)),
            &"/a".repeat(3000),
        ] {
            assert_eq!(server.get(target).status, 404, "{target}");
        }
        assert_eq!(server.get("/sub/file%00.png").status, 400);
        for target in [
            "/%73ub/fil%65",
            "/sub/./file",
            "//sub//file",
            "/%2E/sub/file",
        ] {
            assert_eq!(server.get(target).text(), "public", "{target}");
        }
        assert_eq!(server.get("/.well-known/security.txt").text(), "public");
    });
}

#[test]
fn links_are_followed_only_within_the_root() {
    with_site(json!({}), |server, root| {
        let secret = put(server.dir(), "www-private/secret", "secret");
        let file = put(root, "a/b/file", "public");
        let link = |name: &str, target: &std::path::Path| symlink(target, root.join(name)).unwrap();
        link("relative", "a/b/file".as_ref());
        link("a/up", "../a/./b".as_ref());
        link("a/absolute", &file);
        for target in ["/relative", "/a/up/file", "/a/absolute"] {
            assert_eq!(server.get(target).text(), "public", "{target}");
        }

        link("out", "../www-private/secret".as_ref());
        link("a/folder", "b/../../../www-private".as_ref());
        link("absolute", &secret);
        link("detour", &root.join("../www-private/secret"));
        link("index.html", &secret);
        link("loop", "loop".as_ref());
        let fifo = root.join("fifo");
        rustix::fs::mknodat(CWD, &fifo, FileType::Fifo, Mode::RWXU, 0).unwrap();
        for name in [
            "out",
            "a/folder/secret",
            "absolute",
            "detour",
            "",
            "loop",
            "fifo",
        ] {
            assert_eq!(server.get(&format!("/{name}")).status, 404, "{name}");
        }

        put(root, "page", "public");
        link("page.gz", &secret);
        let reply = crate::get_with(server, "/page", &[("Accept-Encoding", "gzip")]);
        assert_eq!(reply.text(), "public");
    });
}

#[test]
fn what_the_server_may_not_read_is_forbidden_even_with_a_fallback() {
    let setup = site(json!({"listing": true, "fallback": "page"})).command(|command| {
        // Root would read anything. Other users have no such power, and the calls fail.
        let obey_permissions = || {
            use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set as give_up};
            let _ = give_up(CapabilitySet::DAC_OVERRIDE);
            let _ = give_up(CapabilitySet::DAC_READ_SEARCH);
            Ok(())
        };
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(obey_permissions) };
    });
    let root = setup.dir().join("www");
    let chmod = |name, mode| set_permissions(root.join(name), Permissions::from_mode(mode));
    for name in ["page", "page.gz", "file", "shut/file", "open/index.html"] {
        put(&root, name, name);
    }
    for name in ["page.gz", "file", "shut", "open/index.html"] {
        chmod(name, 0).unwrap();
    }
    let server = setup.start();
    for target in ["/file", "/shut/", "/shut/file", "/shut/absent", "/open/"] {
        assert_eq!(server.get(target).status, 403, "{target}");
    }
    let reply = crate::get_with(&server, "/page", &[("Accept-Encoding", "gzip")]);
    assert_eq!(reply.text(), "page");

    chmod("shut", 0o700).unwrap();
    reactor_tests::until("the file is served", || {
        server.get("/shut/file").text() == "shut/file"
    });
}
