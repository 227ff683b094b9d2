//! Reloads, upgrades and stops.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use reactor_tests::http3::{Client, Stream, complete, run};
use reactor_tests::{Setup, free_port, noise, on_both_backends};
use rustix::process::{Pid, Signal, kill_process};
use rustls::pki_types::CertificateDer;
use serde_json::json;

use super::path::relayed;
use super::raw::{DATA, NO_ERROR, REQUEST_REJECTED, Raw, frame, head};
use super::{Site, until, with_site};

/// Requests that are under way, on enough connections for every worker to have one.
pub async fn begin_uploads(site: &Site) -> Vec<(Client, Stream)> {
    let uploads = [(); 12].map(async |()| {
        let client = site.dialer.connect().await;
        let stream = client.open("POST", "/mirror", &[]).await.unwrap();
        client.get("/hello").await;
        (client, stream)
    });
    join_all(uploads).await
}

pub async fn finish_uploads(uploads: Vec<(Client, Stream)>) {
    let body = noise(1, 150_000);
    let all = uploads.into_iter().map(async |(_client, stream)| {
        assert!(complete(stream, &body).await.unwrap().body == body)
    });
    join_all(all).await;
}

fn has_ended(pid: u32) -> bool {
    std::fs::read_to_string(Path::new("/proc").join(format!("{pid}/stat")))
        .map_or(true, |it| it.contains(") Z "))
}

#[test]
fn a_reload_keeps_connections_and_gives_new_ones_the_new_certificate() {
    with_site(json!({"http3": {"retry_threshold": 0}}), async |site| {
        let (uploads, renewed) = (begin_uploads(site).await, site.authority.localhost());
        site.replace_certificate(&renewed);
        // A session that is resumed shows no certificate.
        let mut dialer = site.dialer.clone();
        dialer.tls = site.authority.client_config(&["h3"]);
        let chain = dialer.connect().await.quic.peer_identity().unwrap();
        assert_eq!(
            chain.downcast::<Vec<CertificateDer>>().unwrap()[0],
            renewed.der
        );
        finish_uploads(uploads).await;
    });
}

#[test]
fn a_stop_finishes_open_requests_and_those_that_cross_its_goaway() {
    on_both_backends(|backend| {
        let mut site = Site::of(
            Setup::new("fixture_http2").backend(backend),
            json!({"shutdown_delay_sec": 1}),
        );
        run(async {
            let (raw, idle) = (
                Raw::connect(&site.dialer).await,
                Raw::connect(&site.dialer).await,
            );
            let mut open = raw.open(&head("POST", "/", &[])).await;
            raw.assert_served().await;
            let mut control = raw.control().await;
            site.terminate();
            assert_eq!(control.goaway().await, (1 << 62) - 4);
            raw.assert_served().await;
            assert_eq!(control.goaway().await, 12);
            assert_eq!(
                raw.request(&head("GET", "/hello", &[]))
                    .await
                    .recv
                    .status()
                    .await,
                Err(REQUEST_REJECTED)
            );
            assert_eq!(idle.closed().await, NO_ERROR);
            assert!(site.dialer.try_connect().await.is_err());
            open.send
                .write_all(&frame(DATA, noise(1, 900_000)))
                .await
                .unwrap();
            open.send.finish().unwrap();
            assert_eq!(open.recv.status().await, Ok(200));
            assert!(open.recv.body().await.unwrap() == noise(1, 900_000));
            assert_eq!(raw.closed().await, NO_ERROR);
        });
        assert!(site.server.wait().success() && !site.log().contains("the drain is over"));
    });
}

#[test]
fn the_end_of_a_drain_tells_a_client_even_if_its_congestion_window_is_full() {
    let site = Site::start(json!({"shutdown_drain_timeout_sec": 2}));
    run(async {
        let (dialer, is_cut) = relayed(&site.dialer).await;
        let raw = Raw::connect(&dialer).await;
        let mut download = raw.request(&head("GET", "/stream/1000000000", &[])).await;
        assert_eq!(download.recv.status().await, Ok(200));
        is_cut.store(true, Relaxed);
        site.terminate();
        assert_eq!(raw.closed().await, 0x10c);
    });
}

#[test]
fn a_client_that_has_vanished_does_not_hold_up_a_stop() {
    let mut site = Site::start(json!({"shutdown_drain_timeout_sec": 300, "write_timeout_sec": 0}));
    run(async {
        let (dialer, is_cut) = relayed(&site.dialer.with(|it| it.max_idle_timeout(None))).await;
        let raw = Raw::connect(&dialer).await;
        let mut last = raw.request(&head("GET", "/sleep/1000", &[])).await;
        raw.assert_served().await;
        is_cut.store(true, Relaxed);
        assert_eq!(last.recv.status().await, Ok(200));
    });
    site.terminate();
    assert!(site.server.wait().success());
}

#[test]
fn connection_close_on_a_response_drains_the_connection() {
    with_site(json!({}), async |site| {
        let raw = Raw::connect(&site.dialer).await;
        assert_eq!(
            raw.request(&head("GET", "/close", &[]))
                .await
                .recv
                .status()
                .await,
            Ok(200)
        );
        assert_eq!(raw.closed().await, NO_ERROR);
    });
}

#[test]
fn each_generation_finishes_its_own_requests_whatever_the_number_of_workers() {
    on_both_backends(|backend| {
        let config = json!({"worker_threads": 2, "request_timeout_sec": 100, "shutdown_drain_timeout_sec": 100});
        let mut site = Site::of(Setup::new("fixture_http2").backend(backend), config);
        run(async {
            let mut generations = Vec::new();
            for workers in [3, 1, 2] {
                generations.push((site.pid(), begin_uploads(&site).await));
                assert_eq!(site.stats()["connections"]["active_http3"], 12);
                site.server.reload(json!({"worker_threads": workers}));
                site.upgrade();
            }
            // The last of them is served by way of a process that is stopping.
            let last = site.pid();
            for (index, (pid, uploads)) in generations.into_iter().enumerate() {
                if index == 2 {
                    site.order(&["stop"]);
                }
                assert!(!has_ended(pid));
                finish_uploads(uploads).await;
                until("that process has ended", || has_ended(pid)).await;
            }
            until("the server has ended", || has_ended(last)).await;
        });
        assert!(!site.log().contains("the drain is over") && !site.log().contains("steer"));
    });
}

#[test]
fn an_upgrade_that_fails_or_turns_http3_off_leaves_the_sockets_to_the_old_process() {
    let mut site = Site::start(json!({"worker_threads": 2}));
    run(async {
        let (first, uploads) = (site.pid(), begin_uploads(&site).await);
        // It fails after it has added sockets to the first port.
        let (port, usual) = (free_port(), json!({"address": "127.0.0.1:0", "tls": true}));
        let _taken = std::net::UdpSocket::bind(("127.0.0.1", port)).unwrap();
        let listeners = json!([usual, {"address": format!("127.0.0.1:{port}"), "tls": true}]);
        site.server
            .reload(json!({"worker_threads": 4, "listeners": listeners}));
        assert!(!site.control(["upgrade"]).status.success());
        finish_uploads(begin_uploads(&site).await).await;

        let output = site
            .server
            .reload(json!({"listeners": [usual], "http3": {"enabled": false}}));
        assert!(format!("{output:?}").contains("skipped http3.enabled"));
        site.upgrade();
        finish_uploads(uploads).await;
        until("the old process has ended", || has_ended(first)).await;

        site.server.reload(json!({"http3": {"enabled": true}}));
        site.upgrade();
        finish_uploads(begin_uploads(&site).await).await;
    });
}

#[test]
fn a_process_whose_successor_has_crashed_frees_the_port() {
    let site = Site::start(json!({}));
    run(async {
        let (uploads, mut busy) = (begin_uploads(&site).await, site.connect());
        busy.send("GET /hang HTTP/1.1\r\nHost: h\r\n\r\n");
        site.upgrade();
        kill_process(Pid::from_raw(site.pid() as i32).unwrap(), Signal::KILL).unwrap();
        uploads[0].0.quic.closed().await;
        until("the port is free", || {
            std::net::UdpSocket::bind(site.dialer.address).is_ok()
        })
        .await;
    });
}
