//! More connections than the server may, or can, hold.

use super::*;

#[test]
fn max_connections_holds_for_the_whole_process() {
    on_both_backends(|backend| {
        let server = fixture(backend)
            .config(json!({"max_connections": 10}))
            .start();
        let mut held: Vec<_> = (0..10).map(|_| server.connect()).collect();
        assert!(
            held.iter_mut()
                .all(|client| client.get("/health").status == 200)
        );
        for _ in 0..200 {
            let reply = server.connect().reply();
            assert_eq!(
                (reply.status, &*reply.text()),
                (503, "max_connections was reached\n")
            );
        }
        assert!(server.control(["status", "--json"]).status.success());
        assert_eq!(
            held[0].get("/stats").json()["refusals"]["max_connections"],
            200
        );
        assert!((1..20).contains(&server.log().matches("refusing connections").count()));
        held.pop();
        until("there is room", || {
            let mut client = server.connect();
            let _ = std::io::Write::write_all(client.stream(), get("/health").as_bytes());
            client.try_reply().is_ok_and(|reply| reply.status == 200)
        });
    });
}

#[test]
fn out_of_descriptors_it_backs_off_and_recovers() {
    on_both_backends(|backend| {
        let setup = fixture(backend).config(json!({"worker_threads": 1}));
        let server = with_limit(setup, Resource::Nofile, 64, 64).start();
        let start = std::time::Instant::now();
        let mut clients: Vec<_> = (0..100).map(|_| server.connect()).collect();
        server.wait_for_log("cannot accept connections");
        assert!(server.control(["status", "--json"]).status.success());
        std::thread::sleep(std::time::Duration::from_millis(300));

        // Each attempt is counted, so a spinning loop would show here.
        let attempts = clients[0].get("/stats").json()["refusals"]["descriptors"].as_u64();
        assert!(u128::from(attempts.unwrap()) <= start.elapsed().as_millis() / 50 + 1);
        for mut client in clients {
            assert_eq!(client.get("/health").status, 200);
        }
        server.wait_until_idle();
    });
}
