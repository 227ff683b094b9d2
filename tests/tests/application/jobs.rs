//! Background jobs.

use std::fs;

use reactor_tests::until;
use serde_json::json;

use crate::shop;

#[test]
fn an_interval_job_goes_on_after_a_panic_and_an_error() {
    let server = shop().config(json!({"worker_threads": 1})).start();
    until("it has run five times", || {
        server.get("/count").text().parse::<u32>().unwrap() >= 5
    });
    server.wait_for_log("the job count panicked");
    server.wait_for_log("the job count failed: the second run fails");
}

#[test]
fn jobs_run_where_they_are_meant_to_and_a_drain_waits_for_them() {
    let setup = shop();
    let checked = setup.validate();
    assert!(checked.status.success() && !format!("{checked:?}").contains("slow began"));
    let mut server = setup.start();
    for text in [
        "each on 0",
        "each on 1",
        &format!("slow began at {} job=slow", server.address()),
    ] {
        server.wait_for_log(text);
    }
    assert!(server.reload(json!({})).status.success());
    fs::write(server.dir().join("hold"), "").unwrap();
    server.terminate();
    until("the listener has closed", || {
        std::net::TcpStream::connect(server.address()).is_err()
    });
    assert!(!server.log().contains("stopped at"));
    fs::remove_file(server.dir().join("hold")).unwrap();
    assert!(server.wait().success());
    let log = server.log();
    assert_eq!(
        ["slow began", "slow ended", "each on"].map(|it| log.matches(it).count()),
        [1, 1, 2]
    );
}

#[test]
fn a_job_that_outlasts_the_drain_is_named() {
    let mut server = shop()
        .config(json!({"shutdown_drain_timeout_sec": 1}))
        .start();
    server.wait_for_log("slow began");
    fs::write(server.dir().join("hold"), "").unwrap();
    server.terminate();
    server.wait();
    assert!(server.log().contains("worker 0 cancels the job slow"));
}
