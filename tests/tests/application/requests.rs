//! Requests as browsers and other clients send them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use reactor_server::auth::{Algorithm, Guard, Identity, Jwt, JwtSigner};
use reactor_server::client::Client;
use reactor_server::middleware::Cors;
use reactor_server::validate::{Rule, Validator};
use reactor_server::{Body, Handler, Method, Next, Request, Response, Router, StatusCode};
use reactor_tests::Setup;
use serde_json::{Value, json};

use crate::{Embedded, shop};

const ORIGIN: (&str, &str) = ("Origin", "https://app.test");

#[test]
fn refusals_and_preflights_have_the_cors_fields_of_their_route() {
    let zone = json!({"name": "z", "capacity": 2, "rate": 0.001, "key_type": "path"});
    let config = json!({"max_body_size": 4, "rate_limit": {"enabled": true, "zones": [zone]}});
    let server = Embedded::new(config, || {
        let (cors, ok) = (Cors::new([ORIGIN.1]), async |_| "");
        let guard = Guard::bearer(async |_, _| Ok(None));
        Router::new()
            .get("/one/:n", ok)
            .put("/one/:n", ok.with(guard.clone()).with(cors.clone()))
            .merge(Router::new().wrap(cors).wrap(guard).put("/group", ok))
    });
    let ask = |line: &str, method: Option<&str>, body: &[u8]| {
        let asked = method.map(|method| ("Access-Control-Request-Method", method));
        let reply = server.ask(
            line,
            &Vec::from_iter([ORIGIN].into_iter().chain(asked)),
            body,
        );
        (
            reply.status,
            reply.header("access-control-allow-origin") == Some(ORIGIN.1),
        )
    };
    for line in ["PUT /one/1", "PUT /group"] {
        assert_eq!(
            [0; 3].map(|_| ask(line, None, b"")),
            [(401, true), (401, true), (429, true)]
        );
    }
    assert_eq!(ask("OPTIONS /one/2", Some("PUT"), b""), (204, true));
    assert_eq!(ask("OPTIONS /one/2", Some("GET"), b""), (405, false));
    assert_eq!(ask("PUT /one/3", None, b"too long"), (413, true));
}

#[test]
fn head_states_a_length_only_if_it_knows_one() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("empty"), "").unwrap();
    let routes = json!([{"path": "/files/*p", "files": {"root": dir.path()}}, {"path": "/nothing", "respond": {}}]);
    let server = Embedded::new(json!({"routes": routes}), || {
        Router::new()
            .route([Method::HEAD], "/bare", async |_| StatusCode::OK)
            .route([Method::HEAD], "/stated", async |_| {
                Response::text("").with_header("Content-Length", "9")
            })
            .get("/text", async |_| "four")
    });
    for (path, length) in [
        ("/bare", None),
        ("/stated", Some("9")),
        ("/text", Some("4")),
        ("/files/empty", Some("0")),
        ("/nothing", Some("0")),
    ] {
        let reply = server.ask(&format!("HEAD {path}"), &[], b"");
        assert_eq!(reply.header("content-length"), length, "{path}");
    }
    let lengths = server.ask("GET /files/empty", &[], b"").headers;
    assert_eq!(
        lengths
            .iter()
            .filter(|it| it.0.eq_ignore_ascii_case("content-length"))
            .count(),
        1
    );
}

#[test]
fn no_spelling_of_a_field_escapes_its_rules() {
    let server = Embedded::new(json!({}), || {
        let short = || [Rule::required(), Rule::max_length(2)];
        let validator = Validator::new()
            .field("tag", short())
            .field("addr.city", short());
        Router::new().post("/", (async |_| "").with(validator))
    });
    let form = [("Content-Type", "application/x-www-form-urlencoded")];
    for (body, status) in [
        ("tag[]=a&tag[]=b&addr[city]=c", 200),
        ("tag=a&tag[]=long&addr[city]=c", 422),
        ("tag[3]=long&addr[city]=c", 422),
        ("tag=a&addr.city=c&addr%5Bcity%5D=long", 422),
        ("tag=a&addr[zip]=1", 422),
    ] {
        assert_eq!(
            server.ask("POST /", &form, body.as_bytes()).status,
            status,
            "{body}"
        );
    }
    let hidden = json!({"tag": "a", "addr.city": "c", "addr": {"city": "long"}}).to_string();
    assert_eq!(
        server
            .ask(
                "POST /",
                &[("Content-Type", "application/json")],
                hidden.as_bytes()
            )
            .status,
        422
    );
}

#[test]
fn another_frameworks_pattern_is_warned_of() {
    let routes = json!([{"path": "/a/<int:n>/{*rest}", "respond": {}}]);
    let setup = shop().config(json!({"routes": routes}));
    let checked = String::from_utf8(setup.validate().stderr).unwrap();
    for text in [checked, setup.start().log()] {
        assert_eq!(
            text.matches("for a parameter, write \"/users/:id\"")
                .count(),
            1,
            "{text}"
        );
        assert!(
            text.contains("routes[0].path: ") && text.contains("write \"/a/:n/*rest\""),
            "{text}"
        );
    }
}

#[test]
fn middleware_reads_the_pattern_and_the_head_as_it_came() {
    let server = Embedded::new(json!({}), || {
        let show = async |mut request: Request, _: Next| {
            request.headers_mut().remove("x-a");
            // From the second request on, this has the storage of one that came over the wire.
            let mut made = Request::new(Method::GET, "/");
            made.headers_mut().append("b", "c".repeat(200)).unwrap();
            assert!(made.raw_head().starts_with(b"GET / "));
            let head = String::from_utf8_lossy(&request.raw_head()).into_owned();
            format!("{:?} {head}", request.pattern())
        };
        Router::new()
            .wrap(show)
            .nest("/api", Router::new().get("/users/:id", async |_| ""))
    });
    for (target, pattern) in [
        ("/api/users/7?q", r#"Some("/api/users/:id")"#),
        ("/api/x", "None"),
    ] {
        let head = format!("GET {target} HTTP/1.1\r\nhOST: a\r\nX-A:  b \r\n\r\n");
        assert_eq!(
            server.connect().send(&head).reply().text(),
            format!("{pattern} {head}")
        );
    }
    let mut made = Request::new(Method::GET, "/a");
    made.headers_mut().append("b", "c").unwrap();
    assert_eq!(&*made.raw_head(), b"GET /a HTTP/1.1\r\nb: c\r\n\r\n");
}

#[test]
fn a_guard_takes_signed_tokens_under_another_scheme() {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let jwt = Jwt::new(Algorithm::EdDsa, key.public_key_pem())
        .unwrap()
        .issuer("us");
    let server = Embedded::new(json!({}), move || {
        let me = async |request: Request| Ok(request.identity()?.id().to_owned());
        Router::new()
            .get("/", me)
            .wrap(Guard::jwt(jwt.clone()).scheme("Token"))
    });
    for algorithm in [Algorithm::EdDsa, Algorithm::Ed25519] {
        let signer = JwtSigner::new(algorithm, key.serialize_pem())
            .unwrap()
            .issuer("us");
        let token = signer
            .sign(&Identity::new("ada"), Duration::from_secs(600))
            .unwrap();
        let ask = |scheme| {
            server.ask(
                "GET /",
                &[("Authorization", &format!("{scheme} {token}"))],
                b"",
            )
        };
        assert_eq!(ask("token").text(), "ada");
        assert_eq!(
            ask("Bearer").header("www-authenticate"),
            Some("Token realm=\"restricted\"")
        );
    }
    assert!(JwtSigner::new(Algorithm::Es256, key.serialize_pem()).is_err());
    assert!(JwtSigner::new(Algorithm::EdDsa, key.public_key_pem()).is_err());
}

#[test]
fn both_ends_of_a_download_know_its_progress() {
    let reports = Arc::new(Mutex::new(Vec::new()));
    let shared = reports.clone();
    let server = Embedded::new(json!({}), move || {
        let reports = shared.clone();
        let download = move |_| {
            let reports = reports.clone();
            let report = move |sent, total| reports.lock().unwrap().push((sent, total));
            async { Body::from(vec![0; 150_000]).on_progress(report) }
        };
        Router::new()
            .get("/", download)
            .get("/bom", async |_| "\u{feff}[1]")
    });
    let url = format!("http://{}/", server.0.local_addr());
    let fetch = async move || {
        let mut response = Client::new().get(&url).send().await.unwrap();
        assert_eq!(response.progress(), (0, Some(150_000)));
        while response.chunk().await.unwrap().is_some() {}
        assert_eq!(response.progress(), (150_000, Some(150_000)));
        let mut response = Client::new().get(&(url + "bom")).send().await.unwrap();
        response.json::<Value>().await.unwrap()
    };
    assert_eq!(reactor_server::block_on(fetch).unwrap(), json!([1]));
    assert_eq!(
        *reports.lock().unwrap(),
        [65_536, 131_072, 150_000].map(|it| (it, Some(150_000)))
    );
}

#[test]
fn accepted_connections_are_kept_alive_until_a_reload_says_otherwise() {
    let mut server = Setup::runner().start();
    for (seconds, timer) in [(60, "02:"), (0, "00:")] {
        assert!(
            server
                .reload(json!({"tcp_keepalive_sec": seconds}))
                .status
                .success()
        );
        let mut client = server.connect();
        client.get("/health");
        let ports = [server.address(), client.stream().local_addr().unwrap()].map(|it| it.port());
        let ends = format!(":{:04X} 0100007F:{:04X} ", ports[0], ports[1]);
        // The sixth column is the timer that is set: 2 for keep-alive, once all is acknowledged.
        reactor_tests::until("the socket has that timer", || {
            let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let row = table.lines().find(|row| row.contains(&ends));
            row.and_then(|row| row.split_whitespace().nth(5))
                .is_some_and(|it| it.starts_with(timer))
        });
    }
}
