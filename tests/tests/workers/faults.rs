//! Workers that end at awkward moments, and a process that is short of memory.

use std::sync::mpsc;

use futures_util::StreamExt;
use reactor_server::config::Config;
use reactor_server::{Router, Server, spawn};
use reactor_tests::{Client, PATIENCE};

use super::*;

#[test]
fn state_may_wake_and_spawn_tasks_when_it_is_dropped() {
    struct Farewell(mpsc::Sender<()>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            spawn(async {});
            self.0.send(()).unwrap();
        }
    }
    let (mut config, (said, heard)) = (Config::default(), mpsc::channel());
    (config.bind_port, config.worker_threads) = (0, 1);
    let server = Server::start(config, move |_| {
        let (jobs, queue) = futures_channel::mpsc::unbounded::<()>();
        spawn(queue.count());
        Router::new().state((jobs, Farewell(said.clone())))
    });
    server.unwrap().shutdown();
    heard.recv_timeout(PATIENCE).unwrap();
}

#[test]
fn an_embedded_server_whose_worker_keeps_dying_closes_its_port() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("the bomb went off");
        }
    }
    let mut config = Config::default();
    (config.bind_port, config.worker_threads) = (0, 2);
    let server = Server::start(config, |worker| {
        if worker.index() == 0 {
            spawn(async { std::panic::panic_any(Bomb) });
        }
        Router::new()
    });
    let server = server.unwrap();
    until("the port closes", || {
        std::net::TcpStream::connect(server.local_addr()).is_err()
    });
}

fn connect_to_worker(server: &Running, index: usize) -> Client {
    let mut found = None;
    until("that worker accepts", || {
        found.insert(server.connect()).get("/worker").text() == index.to_string()
    });
    found.unwrap()
}

#[test]
fn a_worker_that_dies_during_a_reload_comes_back_with_the_new_settings() {
    on_both_backends(|backend| {
        let mut server = fixture(backend)
            .config(json!({"worker_threads": 2}))
            .start();
        let [mut dies, mut blocks] = [0, 1].map(|index| connect_to_worker(&server, index));
        // The blocked worker keeps the reload between its phases, while the other has prepared.
        blocks.send(get("/block/2000"));
        let killer = std::thread::spawn(move || {
            std::thread::sleep(std::time::Duration::from_secs(1));
            dies.send(get("/die")).try_reply().is_err()
        });
        let routes = json!({"routes": [{"path": "/new", "respond": {"body": "new"}}]});
        assert!(server.reload(routes).status.success());
        assert!(killer.join().unwrap());
        server.wait_for_log("worker 0 died and is being restarted");
        for index in [0, 1] {
            assert_eq!(connect_to_worker(&server, index).get("/new").text(), "new");
        }
    });
}

#[test]
fn huge_declared_sizes_are_refused_under_a_memory_cap() {
    const CAP: u64 = 300 << 20;
    for resource in [Resource::As, Resource::Data] {
        on_both_backends(|backend| {
            let routes = json!({"routes": [{"path": "/echo", "echo": {}}]});
            let server = with_limit(Setup::runner().backend(backend), resource, CAP, CAP);
            let server = server.config(routes).start();
            let post = "POST /echo HTTP/1.1\r\nHost: h\r\n";
            let mut client = server.connect();
            client.send(format!("{post}Content-Length: {}\r\n\r\n", u64::MAX));
            assert_eq!(client.reply().status, 413);

            let mut client = server.connect();
            client.send(format!(
                "{post}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n",
                u64::MAX
            ));
            assert_eq!(client.send(vec![0; 2 << 20]).reply().status, 413);

            let (mut client, mut frames) = (server.connect(), Vec::new());
            client.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
            client.send(b"\xff\xff\xff\x01\x04\0\0\0\x01");
            std::io::Read::read_to_end(&mut client.0, &mut frames).unwrap();
            let frame_size_error = b"\x07\0\0\0\0\0\0\0\0\0\0\0\0\x06";
            assert!(frames.windows(14).any(|bytes| bytes == frame_size_error));
            assert_eq!(server.get("/health").status, 200);
        });
    }
}

#[test]
fn more_uploads_than_a_memory_cap_holds_are_refused() {
    const CAP: u64 = 300 << 20;
    for resource in [Resource::As, Resource::Data] {
        let config = json!({"worker_threads": 4, "routes": [{"path": "/echo", "echo": {}}]});
        let server = with_limit(Setup::runner(), resource, CAP, CAP);
        let server = server.config(config).start();
        let mut upload =
            b"POST /echo HTTP/1.1\r\nHost: h\r\nContent-Length: 1048576\r\n\r\n".to_vec();
        upload.resize(1_000_000, 0);
        let mut clients: Vec<_> = (0..320).map(|_| server.connect()).collect();
        for client in &mut clients {
            client.send(&upload);
        }
        until("some are refused", || {
            server.stats()["refusals"]["max_buffered_body_bytes"].as_u64() > Some(200)
        });
        drop(clients);
        server.wait_until_idle();
    }
}
