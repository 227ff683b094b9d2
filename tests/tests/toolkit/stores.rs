//! What every session store must do. The fixture is driven from outside, whatever its store.

use reactor_tests::{Client, Reply, Running};
use serde_json::{Value, json};

use crate::support::*;

/// A browser's cookie for the fixture's sessions.
#[derive(Clone, Default)]
pub struct Browser(pub String);

impl Browser {
    /// Each request is on a connection of its own, so they spread over the workers.
    pub fn ask(&mut self, server: &Running, method: &str, path: &str, body: &str) -> Reply {
        let (target, headers) = (format!("/session/{path}"), [("Cookie", &*self.0)]);
        let reply = server
            .connect()
            .request(method, &target, &headers, body.as_bytes());
        if reply.header("set-cookie").is_some() {
            self.0 = cookie_of(&reply);
        }
        reply
    }

    pub fn set(&mut self, server: &Running, key: &str, value: &str) -> Reply {
        self.ask(server, "PUT", &format!("values/{key}"), value)
    }

    #[track_caller]
    pub fn value(&mut self, server: &Running, key: &str) -> Value {
        self.ask(server, "GET", &format!("values/{key}"), "").json()
    }

    pub fn login(&mut self, server: &Running, user: &str) -> Reply {
        self.ask(server, "POST", &format!("login/{user}"), "")
    }

    pub fn me(&mut self, server: &Running) -> Reply {
        self.ask(server, "GET", "me", "")
    }

    /// A request that has loaded the session, and sets `key` once it is sent one byte.
    fn begin_to_set(&self, server: &Running, key: &str) -> Client {
        let mut client = server.connect();
        client.send(format!(
            "PUT /session/values/{key} HTTP/1.1\r\nHost: x\r\nCookie: {}\r\n\
             Expect: 100-continue\r\nContent-Length: 1\r\n\r\n",
            self.0
        ));
        assert_eq!(client.reply().status, 100);
        client
    }
}

/// `a` and `b` share a store, and may be one server.
pub fn check_store(a: &Running, b: &Running) {
    let mut browser = Browser(format!("session={}", "A".repeat(43)));
    let chosen = browser.clone();
    assert_eq!(browser.set(a, "cart", "thé\r\n").status, 200);
    assert_ne!(
        browser.0, chosen.0,
        "an id that the client made up was adopted"
    );
    assert_eq!(browser.me(b).status, 401);

    let mut anonymous = browser.clone();
    browser.login(b, "ada");
    assert_eq!(anonymous.value(a, "cart"), json!(null));
    for server in [a, b, a, b] {
        assert_eq!(browser.value(server, "cart"), "thé\r\n");
        assert_eq!(
            browser.me(server).json(),
            json!({"id": "ada", "claims": {"level": 3}})
        );
    }

    let keys: Vec<_> = (0..40).map(|number| format!("k{number}")).collect();
    let servers = [a, b].into_iter().cycle();
    let mut rivals: Vec<_> = servers
        .zip(&keys)
        .map(|(at, key)| browser.begin_to_set(at, key))
        .collect();
    for rival in &mut rivals {
        rival.send("v");
    }
    assert!(rivals.iter_mut().all(|rival| rival.reply().status == 200));
    assert!(keys.iter().all(|key| browser.value(a, key) == "v"));

    assert_says(
        &browser.set(a, "cart", &"x".repeat(66_000)),
        413,
        "max_size",
    );
    assert_eq!(browser.value(a, "cart"), "thé\r\n");
    browser.login(a, "bob");
    assert_eq!(
        browser.value(a, "cart"),
        json!(null),
        "one user got another's values"
    );

    let (mut stolen, mut late) = (browser.clone(), browser.begin_to_set(a, "late"));
    let logout = browser.ask(b, "POST", "logout", "");
    assert_eq!(
        logout.header("set-cookie"),
        Some("session=; Path=/; Max-Age=0; HttpOnly; SameSite=Lax")
    );
    assert_eq!(late.send("v").reply().header("set-cookie"), None);
    assert_eq!(stolen.me(a).status, 401, "a late write undid the logout");
}

/// A session in format version 1, with its cookie and its key. Every release must open it.
pub const VERSION_1: [&str; 3] = [
    "session=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA",
    "66687aadf862bd776c8fc18b8e9f8e20089714856ee233b3902a591d0d5f2925",
    r#"{"version":1,"created":1790000000000,"expires":4900000000000,
        "identity":{"id":"ada","claims":{"admin":true}},"data":{"cart":[1,2]}}"#,
];
