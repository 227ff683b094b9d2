//! Spans, modules, the `log` crate and an application's own layers.

use serde_json::{Value, json};

use crate::shop;

#[test]
fn every_line_of_a_request_has_its_id() {
    let mut server = shop().start();
    assert!(
        server
            .reload(json!({"log": {"level": "warn"}}))
            .status
            .success()
    );
    let id = server
        .get("/chatter")
        .header("x-request-id")
        .unwrap()
        .to_owned();
    for line in [
        "in a span amount=3 step=pay order=7",
        "on another thread",
        "[warn] from the log crate",
        "/chatter failed: internal server error: on purpose",
    ] {
        server.wait_for_log(&format!("{line} request_id={id}\n"));
    }
    assert!(
        server
            .reload(json!({"log": {"format": "json"}}))
            .status
            .success()
    );
    let id = server
        .get("/chatter")
        .header("x-request-id")
        .unwrap()
        .to_owned();
    server.wait_for_log(&format!("on purpose\",\"request_id\":\"{id}\""));
    let log = server.log();
    let line: Value =
        serde_json::from_str(log.lines().rfind(|it| it.contains("in a span")).unwrap()).unwrap();
    assert_eq!(
        (&line["order"], &line["request_id"]),
        (&json!(7), &json!(id))
    );
}

#[test]
fn modules_have_their_own_levels_which_a_layer_shares() {
    let mut server = shop().start();
    server.get("/chatter");
    server.wait_for_log("on purpose");
    let before = server.log();
    assert!(before.contains("from a noisy module") && !before.contains("debug from"));
    let modules = json!({"my-driver": "debug", "my_driver::noisy": "error"});
    assert!(
        server
            .reload(json!({"log": {"modules": modules}}))
            .status
            .success()
    );
    let id = server
        .get("/chatter")
        .header("x-request-id")
        .unwrap()
        .to_owned();
    server.wait_for_log(&format!("on purpose request_id={id}"));
    let after = &server.log()[before.len()..];
    for text in [
        "[debug] debug from the log crate",
        "[debug] debug from a module",
        "the layer saw my_driver::pool",
    ] {
        assert!(after.contains(text), "{text}: {after}");
    }
    assert!(
        !after.contains("neighbour") && !after.contains("noisy"),
        "{after}"
    );
}

#[test]
fn a_subscriber_of_the_applications_own_is_explained_in_the_log() {
    let setup =
        shop().config(json!({"log": {"file": "s.log", "max_files": 1}, "app": {"page_size": 13}}));
    let output = setup
        .command(|it| _ = it.env("OWN_SUBSCRIBER", "1"))
        .fails();
    assert!(
        output.contains("give its layers to Application::log_layer"),
        "{output}"
    );
}
