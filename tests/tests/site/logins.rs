//! `basic_auth` and `forward_auth`.

use base64::prelude::{BASE64_STANDARD, Engine};
use reactor_tests::{Reply, Running, until};
use serde_json::json;

use crate::upstream::{Upstream, refusing};
use crate::{answering, get_with, put, refusal, site};

const PASSWORD: &str = "sésame:1";
/// From `htpasswd` with -B, -m, -2, -5, -r and -s, and from `openssl passwd -1`.
const HASHES: [&str; 7] = [
    "$2y$04$rGkR8.DUIVK1lbx0sW452uZ4wbqbtGRk27KUYYXYmUzVXeEpHsv.m",
    "$apr1$5Wt5qvMO$RXH0AtedpE3xQSwUnhKfI/",
    "$5$YDst/Eco0Xqv7/0u$6Opx/k0KcG/hK3LdKkLCj4rSi23tzbI4uk31VgRdhY7",
    "$6$pOpifpg8lQ13Jl50$XZnc4s7YtuQgXbwJXgzrwJ9n.VmAE6ozfwwfUQkgbuFmMYDtNWZPrTucCTExRRg.g/FTyNnIh9ZzyYroVEopO.",
    "$6$rounds=1000$p/m4QNe5lRNPys5t$vis8I7w0Hh1c41oZq63fnEkx3v1Ecr//0S.ORWbOZWmK704ZyVyKbUadMKy4jMV19YN1o3ZLplBimd2VOdH9M/",
    "{SHA}P8sXUw+lKBR1Z3YIEPcnJ0aPOJs=",
    "$1$HJt6bqG5$6jOBjgmvj/Hy05ueOnDHP/",
];

fn log_in(server: &Running, path: &str, user: &str, password: &str) -> Reply {
    let value = format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("{user}:{password}"))
    );
    get_with(server, path, &[("Authorization", &value)])
}

#[test]
fn every_usual_hash_admits_its_password_alone() {
    let lines = HASHES
        .iter()
        .enumerate()
        .map(|(index, hash)| format!("ü{index}:{hash}:a note \r\n\r\n# more\r\n"));
    let users = format!("\u{feff}{}", String::from_iter(lines));
    let upstream = Upstream::mirror();
    let config = json!({
        "basic_auth": {"users_file": "users", "realm": "Staff"},
        "routes": [
            {"path": "/", "request_headers": {"X-User": "{user}", "Authorization": null}, "proxy": {"upstreams": [upstream.url()]}},
            answering("/open", json!({"basic_auth": false})),
        ],
    });
    let server = site(&[("users", &users)], config).start();
    for user in (0..HASHES.len()).map(|it| format!("ü{it}")) {
        for (password, status) in [
            ("", 401),
            (PASSWORD, 200),
            (PASSWORD, 200),
            ("sésame:2", 401),
        ] {
            assert_eq!(
                log_in(&server, "/", &user, password).status,
                status,
                "{user}:{password}"
            );
        }
    }
    let seen = log_in(&server, "/", "ü0", PASSWORD).text();
    assert!(
        seen.contains("X-User: ü0\r\n") && !seen.contains("Basic"),
        "{seen}"
    );
    assert_eq!(log_in(&server, "/", "nobody", PASSWORD).status, 401);
    assert!(
        server
            .get("/")
            .header("www-authenticate")
            .unwrap()
            .starts_with("Basic realm=\"Staff\"")
    );
    let statuses =
        ["/open", "/health", "/ready", "/stats", "/nothing"].map(|it| server.get(it).status);
    assert_eq!(statuses, [200, 200, 200, 401, 401]);
}

#[test]
fn a_change_to_the_users_holds_without_a_reload_and_a_bad_file_admits_nobody() {
    let line = |name| format!("{name}:{}\n", HASHES[5]);
    let config =
        json!({"basic_auth": {"users_file": "users"}, "routes": [answering("/", json!({}))]});
    let server = site(&[("users", &line("a"))], config.clone()).start();
    let statuses = || ["a", "b"].map(|user| log_in(&server, "/", user, PASSWORD).status);
    assert_eq!(statuses(), [200, 401]);
    let utf16 = format!("\u{feff}{}", line("b"));
    put(
        server.dir(),
        "users",
        Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes)),
    );
    until("b has taken a's place", || statuses() == [401, 200]);
    std::fs::remove_file(server.dir().join("users")).unwrap();
    until("nobody is admitted", || statuses() == [500, 500]);

    let said = refusal(&site(&[("users", &(line("a") + "b:hunter2\n"))], config));
    assert!(
        said.contains("users:2") && !said.contains("hunter2"),
        "{said}"
    );
}

#[test]
fn another_service_decides_and_any_doubt_is_a_refusal() {
    let service = Upstream::start(|peer| {
        let described = ["Method", "Proto", "Host", "Uri", "For"]
            .map(|it| peer.header(&format!("X-Forwarded-{it}")).unwrap_or("-"))
            .join(" ");
        let head = match peer.header("cookie") {
            Some("good") => {
                format!("200 OK\r\nRemote-User: ann\r\nX-Seen: {described}\r\nSet-Cookie: fresh=1")
            }
            Some("nameless") => "202 Accepted".into(),
            Some("away") => "302 Found\r\nLocation: https://login.test/".into(),
            Some("broken") => "500 Oops".into(),
            Some("slow") => return peer.stall(),
            _ => "401 Unauthorized".into(),
        };
        peer.send(format!("HTTP/1.1 {head}\r\nContent-Length: 0\r\n\r\n"))
    });
    let (upstream, (_held, dead)) = (Upstream::mirror(), refusing());
    let proxy = json!({"upstreams": [upstream.url()]});
    let config = json!({
        "forward_auth": {"url": service.url() + "/auth", "copy_headers": ["Remote-User", "X-Seen"], "sign_in": "/oauth2/start?rd={url}"},
        "routes": [
            {"path": "/*path", "proxy": proxy},
            {"path": "/dead", "forward_auth": {"url": dead}, "proxy": proxy},
            {"path": "/hasty", "forward_auth": {"url": service.url(), "timeout_sec": 1}, "proxy": proxy},
        ],
    });
    let server = site(&[], config).start();
    let ask = |path, cookie| {
        let forged = [
            ("Cookie", cookie),
            ("Remote-User", "root"),
            ("Remote_User", "root"),
            ("X-Forwarded-Uri", "/public"),
        ];
        server.connect().request("POST", path, &forged, b"body")
    };
    for (path, cookie, status) in [
        ("/", "bad", 401),
        ("/", "away", 302),
        ("/", "broken", 502),
        ("/dead", "good", 502),
        ("/hasty", "slow", 504),
    ] {
        assert_eq!(ask(path, cookie).status, status, "{cookie}");
    }
    let page = get_with(&server, "/a?b", &[("Accept", "text/html")]);
    assert_eq!(
        page.header("location"),
        Some("/oauth2/start?rd=http%3A%2F%2Flocalhost%2Fa%3Fb")
    );
    assert_eq!(upstream.connections(), 0);

    let admitted = ask("/a?b", "good");
    let seen = admitted.text();
    assert!(
        seen.contains("Remote-User: ann\r\n") && seen.ends_with("body") && !seen.contains("root"),
        "{seen}"
    );
    assert!(
        seen.contains("X-Seen: POST http localhost /a?b 127.0.0.1\r\n"),
        "{seen}"
    );
    assert_eq!(admitted.header("set-cookie"), Some("fresh=1"));
    let nameless = ask("/", "nameless");
    assert!(nameless.status == 200 && !nameless.text().contains("root"));
}
