//! The data layer inside a running server.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use reactor_data::prelude::*;
use reactor_tests::{Client, Running, Setup, until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::with;

pub fn start(url: &str, config: Value) -> Running {
    let setup = Setup::new("fixture_data").config(json!({"metrics": {"enabled": true}}));
    let server = setup
        .config(config)
        .command(|it| _ = it.env("DATABASE_URL", url))
        .start();
    server.wait_for_log("the table is there");
    server
}

pub fn post(server: &Running, path: &str, body: &str) -> reactor_tests::Reply {
    server.connect().request("POST", path, &[], body.as_bytes())
}

pub fn metric(server: &Running, name: &str) -> f64 {
    let page = server.get("/metrics").text();
    let line = page
        .lines()
        .find(|line| line.starts_with(&format!("reactor_db_{name}{{")));
    line.and_then(|line| line.rsplit(' ').next()?.parse().ok())
        .expect(name)
}

pub fn errors_have_their_statuses_and_keep_their_secrets(url: &str) {
    let server = start(url, json!({"database": {"slow_query_ms": 1}}));
    assert_eq!(
        [
            post(&server, "/marks/1", "").status,
            server.get("/marks/1").status,
            server.get("/marks/2").status
        ],
        [200, 200, 404]
    );
    let broken = post(&server, "/run", "SELECT ? FROM nowhere");
    assert_eq!(
        (broken.status, &*broken.text()),
        (500, "internal server error\n")
    );
    server.wait_for_log("nowhere");
    assert_eq!(post(&server, "/marks/1", "").status, 500);
    let slow = "WITH RECURSIVE c(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM c WHERE n < 600) \
                SELECT count(*), 's3cret literal' FROM c a, c b WHERE a.n + b.n > length(?)";
    assert_eq!(post(&server, "/run", slow).status, 200);
    server.wait_for_log("SELECT count(*), ? FROM c a, c b");
    assert!(!server.log().contains("s3cret"), "{}", server.log());
    assert_eq!(
        [
            metric(&server, "query_failures_total"),
            metric(&server, "connections_max")
        ],
        [2.0, 20.0]
    );
    assert!(
        [
            "connections",
            "slow_queries_total",
            "query_duration_seconds_count"
        ]
        .iter()
        .all(|it| metric(&server, it) >= 1.0)
    );
}

pub fn a_million_rows_stream_in_flat_memory(url: &str) {
    let server = start(url, json!({"worker_threads": 1}));
    let (before, mut peak, mut client) = (server.memory(), 0, server.connect());
    client
        .stream()
        .set_read_timeout(Some(reactor_tests::PATIENCE * 5))
        .unwrap();
    std::thread::scope(|scope| {
        let sum = scope.spawn(|| client.get("/million").text());
        while !sum.is_finished() {
            peak = server.memory().max(peak);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        assert_eq!(sum.join().unwrap(), "4500000");
    });
    // All of them would take 200 MB.
    assert!(peak.saturating_sub(before) < 30 << 20, "{before} to {peak}");
}

pub fn an_upgrade_under_writes_and_a_kill_lose_nothing(url: &str) {
    struct Successor(Pid);

    impl Drop for Successor {
        fn drop(&mut self) {
            _ = kill_process(self.0, Signal::KILL);
        }
    }

    let server = start(url, json!({"database": {"pool_max": 4, "timeout_sec": 30}}));
    let (next, address, is_killed) = (AtomicI64::new(0), server.address(), AtomicI64::new(0));
    let write = || {
        let mut acknowledged = Vec::new();
        loop {
            let n = next.fetch_add(1, SeqCst);
            let reply = std::net::TcpStream::connect(address).and_then(|mut stream| {
                std::io::Write::write_all(
                    &mut stream,
                    format!("POST /marks/{n} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes(),
                )?;
                Client::over(stream).try_reply()
            });
            match reply {
                Ok(reply) if reply.status == 200 => acknowledged.push(n),
                Err(_) if is_killed.load(SeqCst) == 1 => return Ok(acknowledged),
                other => return Err(format!("{other:?}")),
            }
        }
    };
    let acknowledged: Vec<i64> = std::thread::scope(|scope| {
        let writers = Vec::from_iter((0..16).map(|_| scope.spawn(write)));
        let go_on = || {
            let before = next.load(SeqCst);
            until("more has been written", || {
                next.load(SeqCst) > before + 50 || writers.iter().all(|it| it.is_finished())
            });
        };
        let mut successors = Vec::new();
        for _ in 0..2 {
            go_on();
            assert!(server.control(["upgrade"]).status.success());
            let pid = std::fs::read_to_string(server.dir().join("server.pid")).unwrap();
            successors.push(Successor(
                Pid::from_raw(pid.trim().parse().unwrap()).unwrap(),
            ));
        }
        go_on();
        is_killed.store(1, SeqCst);
        drop(successors.pop());
        std::mem::forget(successors);
        writers
            .into_iter()
            .flat_map(|it| it.join().unwrap().unwrap())
            .collect()
    });
    assert!(!server.log().contains("locked") && acknowledged.len() > 100);
    with(url, async move |db| {
        let kept = select("marks")
            .filter(col("n").is_in(&acknowledged))
            .count(&db)
            .await?;
        assert_eq!(kept, acknowledged.len() as u64);
        Ok(())
    });
}

pub fn fortunes_follows_the_rules(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE world (id INTEGER PRIMARY KEY, randomnumber INTEGER); CREATE TABLE fortune (id INTEGER PRIMARY KEY, message TEXT)").await?;
        insert("world")
            .columns(["id", "randomnumber"])
            .rows((1..=10_000).map(|id| (id, -id)))
            .execute(&db)
            .await?;
        insert("fortune")
            .columns(["id", "message"])
            .rows([(1, "フレームワーク"), (2, "<script>\"&'"), (3, "B")])
            .execute(&db)
            .await?;
        Ok(())
    });
    let server = Setup::new("examples/fortunes")
        .command(|it| _ = it.env("DATABASE_URL", url))
        .start();
    let one = server.get("/db").json();
    assert_eq!(
        one,
        json!({"id": one["id"], "randomNumber": -one["id"].as_i64().unwrap()})
    );
    for (query, count) in [
        ("", 1),
        ("?queries=", 1),
        ("?queries=x", 1),
        ("?queries=0", 1),
        ("?queries=20", 20),
        ("?queries=501", 500),
    ] {
        assert_eq!(
            server
                .get(&format!("/queries{query}"))
                .json()
                .as_array()
                .unwrap()
                .len(),
            count
        );
    }
    let page = server.get("/fortunes");
    assert_eq!(
        page.header("content-type"),
        Some("text/html; charset=utf-8")
    );
    let rows = "<tr><td>2</td><td>&lt;script&gt;&quot;&amp;&#39;</td></tr>\
                <tr><td>0</td><td>Additional fortune added at request time.</td></tr>\
                <tr><td>3</td><td>B</td></tr><tr><td>1</td><td>フレームワーク</td></tr></table>";
    assert!(page.text().contains(rows), "{}", page.text());
    std::thread::scope(|scope| {
        (0..8).for_each(|_| {
            _ = scope.spawn(|| assert_eq!(server.get("/updates?queries=500").status, 200))
        })
    });
    let updated: Vec<Value> =
        serde_json::from_slice(&server.get("/updates?queries=500").body).unwrap();
    with(url, async move |db| {
        for world in &updated {
            let stored: i64 = sql("SELECT randomnumber FROM world WHERE id = ?")
                .bind(world["id"].as_i64())
                .one(&db)
                .await?;
            assert!(world["randomNumber"] == stored && (1..=10_000).contains(&stored));
        }
        assert_eq!(updated.len(), 500);
        Ok(())
    });
}
