//! Static files, from a real folder over real sockets.

mod cache;
mod confinement;
mod pages;
mod ranges;
mod serving;

use std::fs;
use std::path::{Path, PathBuf};

use reactor_tests::{Reply, Running, Setup, on_both_backends};
use serde_json::{Value, json};

/// A server of `www` in its own folder, with these further settings for `files`.
fn site(mut files: Value) -> Setup {
    let setup = Setup::new("fixture_edge");
    fs::create_dir(setup.dir().join("www")).unwrap();
    files["root"] = "www".into();
    setup.config(json!({"worker_threads": 1, "routes": [{"path": "/*path", "files": files}]}))
}

/// Runs `test` with a [`site`] and its root on each back end.
fn with_site(files: Value, test: impl Fn(&Running, &Path) + Sync) {
    on_both_backends(|backend| {
        let server = site(files.clone()).backend(backend).start();
        test(&server, &server.dir().join("www"));
        server.wait_until_idle();
    });
}

/// Writes a file, and the folders above it.
fn put(root: &Path, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
    let path = root.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, content).unwrap();
    path
}

fn get_with(server: &Running, target: &str, headers: &[(&str, &str)]) -> Reply {
    server.connect().request("GET", target, headers, b"")
}
