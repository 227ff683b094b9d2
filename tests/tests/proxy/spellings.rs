//! No spelling of a path gets around the route that it belongs to.

use reactor_tests::{Running, Setup};
use serde_json::json;

use crate::http2::{block_on, connect};
use crate::upstream::Upstream;

fn site(upstream: &Upstream) -> Running {
    let proxy = json!({"upstreams": [upstream.url()]});
    let setup = Setup::runner();
    for file in ["apt/Packages", "apt/private/key"] {
        let path = setup.dir().join(file);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, file).unwrap();
    }
    let routes = json!([
        {"path": "/admin/*rest", "respond": {"status": 403}},
        {"path": "/config.php", "respond": {"status": 403}},
        {"path": "/apt/private/*rest", "respond": {"status": 403}},
        {"path": "/apt/*path", "files": {"root": "apt"}},
        {"path": "/users/:id", "proxy": proxy},
        {"path": "/users/:id/secrets", "respond": {"status": 403}},
        {"path": "/*path", "host": "localhost", "proxy": proxy},
        {"path": "/only/*path", "host": "narrow.test", "proxy": proxy},
    ]);
    setup.config(json!({"routes": routes})).start()
}

#[test]
fn a_blocked_path_stays_blocked_on_both_protocols() {
    let upstream = Upstream::mirror();
    let server = site(&upstream);
    let targets = [
        "/admin%2Flogin/",
        "/%61dmin%2flogin",
        "//admin/login",
        "//x/admin/login",
        "/./admin",
        "/x/../admin/login",
        "/x/%2e%2E/admin",
        "/x%2F..%2Fadmin",
        "/admin%2F..%2Fx",
        "/admin%5Clogin",
        "/admin;x/login",
        "/x/..;/admin",
        "/config.php/.",
        "/config.php;.png",
        "/../admin",
        "/users/7%2Fsecrets",
        "/apt//private/key",
        "/apt/./private/key",
        "//apt/private/key",
    ];
    for target in targets {
        let status = server.get(target).status;
        assert!(matches!(status, 400 | 404), "{target}: {status}");
    }
    block_on(async {
        let mut client = connect(&server).await;
        for target in targets {
            let request = http::Request::get(format!("http://localhost{target}"));
            let sent = client.send_request(request.body(()).unwrap(), true);
            let status = sent.unwrap().0.await.unwrap().status().as_u16();
            assert!(matches!(status, 400 | 404), "{target}: {status}");
        }
    });
    assert_eq!(upstream.connections(), 0);
}

#[test]
fn dot_segments_do_not_leave_the_part_of_an_upstream_that_is_routed() {
    let upstream = Upstream::mirror();
    let server = site(&upstream);
    let get = |target| (server.connect()).request("GET", target, &[("Host", "narrow.test")], b"");
    for target in [
        "/only/../x",
        "/only/a/..%2F..%2Fx",
        "/only//../x",
        "/only/../only/x",
    ] {
        assert_eq!(get(target).status, 400, "{target}");
    }
    assert_eq!(get("/only/a/../b").status, 200);
}

#[test]
fn harmless_targets_pass_as_they_are_and_find_their_files() {
    let upstream = Upstream::mirror();
    let server = site(&upstream);
    for target in [
        "/pkg/@a%2Fb",
        "/web/http://a.test//b",
        "/a/./b/../c",
        "/cart;jsessionid=1",
        "/a%5Cb",
        "/.well-known/x",
        "/x?next=//admin/../",
    ] {
        let seen = server.get(target).text();
        assert!(seen.starts_with(&format!("GET {target} HTTP")), "{seen}");
    }
    for target in ["/apt/./Packages", "//apt/Packages", "/./apt//Packages?x"] {
        assert_eq!(server.get(target).text(), "apt/Packages", "{target}");
    }
}
