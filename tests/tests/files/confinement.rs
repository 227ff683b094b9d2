//! Nothing outside the root, and nothing hidden, is served.

use std::os::unix::fs::symlink;

use rustix::fs::{CWD, FileType, Mode};
use serde_json::json;

use crate::{put, with_site};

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
            "/sub/./file",
            "/sub//file",
            "/sub%2Ffile",
            &absolute,
            &format!("/{}", "a".repeat(300)),
            &"/a".repeat(3000),
        ] {
            assert_eq!(server.get(target).status, 404, "{target}");
        }
        assert_eq!(server.get("/sub/file%00.png").status, 400);
        assert_eq!(server.get("/%73ub/fil%65").text(), "public");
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
