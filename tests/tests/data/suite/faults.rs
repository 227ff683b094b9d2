//! Dropped futures, slow statements, changing schemas and full pools.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::join;
use reactor_data::prelude::*;
use reactor_data::{Dialect, ErrorKind, Pool, Row, Settings};
use reactor_server::{Result, block_on, spawn};

use super::{eventually, kind, maybe_endless, with, with_settings};

/// Drops `future` when it waits for the `count`th time. True if it ended before that.
async fn drop_at(count: usize, future: impl Future) -> bool {
    let (mut future, mut waits) = (pin!(future), 0);
    poll_fn(|cx| {
        let has_ended = future.as_mut().poll(cx).is_ready();
        waits += 1;
        if has_ended || waits > count {
            Poll::Ready(has_ended)
        } else {
            Poll::Pending
        }
    })
    .await
}

async fn echo(db: &Database, n: i64) -> reactor_data::Result<i64> {
    sql("SELECT ? + 0").bind(n).one(db).await
}

pub fn a_future_may_be_dropped_at_any_await(url: &str) {
    with_settings(
        url,
        |it| it.pool_max = 1,
        async |db| {
            db.script("CREATE TABLE t (n INTEGER)").await?;
            for count in 0.. {
                let work = db.transact(async |db| {
                    insert("t").set("n", 1).execute(db).await?;
                    db.transact(async |db| Ok(insert("t").set("n", -1).execute(db).await?))
                        .await?;
                    Ok(sql(format!("SELECT {count}"))
                        .stream::<i64>(db)
                        .next()
                        .await?)
                });
                let has_ended = drop_at(count, work).await;
                // On the one connection: no foreign rows, no open transaction, and no half of one.
                assert_eq!(echo(&db, count as i64).await?, count as i64);
                assert_eq!(
                    sql("SELECT coalesce(sum(n), 0) FROM t")
                        .one::<i64>(&db)
                        .await?,
                    0
                );
                drop_at(
                    count % 3,
                    sql(format!("SELECT -1, {count}")).all::<Row>(&db),
                )
                .await;
                // SQLite's thread may answer before there is any wait, so one early end proves little.
                if has_ended && count > 20 {
                    assert!(select("t").count(&db).await? >= 2);
                    break;
                }
            }
            Ok(())
        },
    );
    // The same among many that share a connection.
    with(url, async |db| {
        let mut random = fastrand::Rng::with_seed(15);
        for round in 0..200 {
            let tasks = Vec::from_iter((round * 20..round * 20 + 20).map(|n| {
                let (db, count) = (db.clone(), random.usize(..4));
                spawn(async move {
                    drop_at(count, async { assert_eq!(echo(&db, n).await.unwrap(), n) }).await
                })
            }));
            for task in tasks {
                task.await?;
            }
        }
        Ok(())
    });
}

async fn endless_on_the_server(db: &Database) -> i64 {
    let text = match db.dialect() {
        Dialect::Postgres => "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'",
        Dialect::MySql => {
            "SELECT count(*) FROM information_schema.processlist WHERE state = 'User sleep'"
        }
        _ => "SELECT 0",
    };
    sql(text).one(db).await.unwrap()
}

pub fn a_slow_statement_is_cancelled_and_holds_up_nothing(url: &str) {
    with_settings(
        url,
        |it| it.pool_max = 4,
        async |db| {
            // More than the pool has connections, so none is lost.
            for _ in 0..5 {
                let hurried = db.with_timeout(Duration::from_millis(100));
                assert_eq!(
                    kind(maybe_endless(&db, true).execute(&hurried).await),
                    Some(ErrorKind::Timeout)
                );
            }
            eventually("the server has stopped them", async || {
                endless_on_the_server(&db).await == 0
            })
            .await;

            // A read that has always been quick turns slow, with others right behind it.
            for n in 0..300 {
                together((maybe_endless(&db, false).execute(&db), echo(&db, n))).await?;
            }
            let copy = db.with_timeout(Duration::ZERO);
            let slow = spawn(async move { maybe_endless(&copy, true).execute(&copy).await });
            for n in 0..50 {
                assert_eq!(
                    together([n, n + 1].map(|it| echo(&db, it))).await?,
                    [n, n + 1]
                );
            }
            if db.dialect() != Dialect::Sqlite {
                eventually("it runs, once", async || {
                    endless_on_the_server(&db).await == 1
                })
                .await;
            }
            assert!(!slow.is_finished());
            slow.abort();
            eventually("the server has stopped it", async || {
                endless_on_the_server(&db).await == 0
            })
            .await;

            // A write that waits for a lock holds up no read.
            db.script("CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0)")
                .await?;
            let increment = async |db: &Database| {
                update("t")
                    .set("n", col("n") + 1)
                    .all_rows()
                    .execute(db)
                    .await
            };
            let waiter = db.transact(async |inner| {
                increment(inner).await?;
                let copy = db.clone();
                let waiter = spawn(async move { increment(&copy).await });
                for _ in 0..50 {
                    assert_eq!(select("t").one::<i32>(&db).await?, 0);
                }
                assert!(!waiter.is_finished());
                Ok(waiter)
            });
            waiter.await?.await??;
            assert_eq!(select("t").one::<i32>(&db).await?, 2);
            Ok(())
        },
    );
}

pub fn a_change_of_schema_fails_no_query(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE t (id INTEGER, v VARCHAR(10)); INSERT INTO t VALUES (1, '7')")
            .await?;
        let (is_done, rounds) = (Cell::new(false), Cell::new(0));
        let read = async |db: &Database| {
            select("t")
                .filter(col("id").eq(1))
                .filter(col("v").eq("7"))
                .one::<Row>(db)
                .await
        };
        let requests = async {
            while !is_done.get() {
                let rows = together([0; 8].map(|_| read(&db))).await?;
                assert_eq!(rows[7].get::<i64>("id")?, 1);
                db.transact(async |db| Ok(read(db).await?)).await?;
                update("t")
                    .set("v", "7")
                    .filter(col("id").eq(1))
                    .execute(&db)
                    .await?;
                rounds.set(rounds.get() + 1);
            }
            Result::<()>::Ok(())
        };
        let changes = async {
            let retype = match db.dialect() {
                Dialect::Postgres => [
                    "ALTER id TYPE BIGINT",
                    "ALTER v TYPE INT USING v::INT",
                    "ALTER v TYPE TEXT",
                ],
                Dialect::MySql => ["MODIFY id BIGINT", "MODIFY v INT", "MODIFY v TEXT"],
                _ => ["ADD b INT", "RENAME b TO c", "DROP c"],
            };
            for change in ["ADD a INT", "DROP a", "ADD z INT"]
                .into_iter()
                .chain(retype)
            {
                let before = rounds.get();
                eventually("more requests have run", async || {
                    rounds.get() > before + 10
                })
                .await;
                db.script(&format!("ALTER TABLE t {change}")).await.unwrap();
            }
            is_done.set(true);
        };
        let (served, ()) = join(async { requests.await.unwrap() }, changes).await;
        assert_eq!(
            (served, read(&db).await?.get::<Option<i32>>("z")?),
            ((), None)
        );
        Ok(())
    });
}

pub fn waiting_and_results_have_limits(url: &str) {
    let narrow = |it: &mut Settings| {
        (
            it.pool_max,
            it.max_waiting,
            it.timeout_sec,
            it.max_result_bytes,
        ) = (1, 3, 3, 100_000)
    };
    with_settings(url, narrow, async |db| {
        db.script("CREATE TABLE t (n INTEGER, v TEXT)").await?;
        insert("t")
            .columns(["n", "v"])
            .rows((0..5000).map(|it| (it, "x".repeat(100))))
            .execute(&db)
            .await?;
        assert_eq!(
            kind(select("t").all::<Row>(&db).await),
            Some(ErrorKind::TooLarge)
        );
        let (mut rows, mut count) = (select("t").stream::<Row>(&db), 0);
        while rows.next().await?.is_some() {
            count += 1;
        }
        assert_eq!(
            (count, select("t").limit(100).all::<Row>(&db).await?.len()),
            (5000, 100)
        );

        let refusals = db.transact(async |_| {
            let write = |_| async { delete("t").all_rows().execute(&db).await.unwrap_err() };
            Ok(futures_util::future::join_all((0..5).map(write)).await)
        });
        let refusals = refusals.await?;
        assert!(
            refusals.iter().all(|it| it.kind() == ErrorKind::Saturated),
            "{refusals:?}"
        );
        assert_eq!(
            refusals
                .iter()
                .filter(|it| it.to_string().contains("max_waiting (3)"))
                .count(),
            2
        );
        assert_eq!(select("t").count(&db).await?, 5000);
        Ok(())
    });
}

pub fn many_workers_share_few_connections(url: &str) {
    let mut settings = Settings::from_url(url);
    (settings.pool_max, settings.timeout_sec) = (3, 60);
    let pool = Pool::new(&settings).unwrap();
    with(url, async |db| {
        Ok(db
            .script("CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0)")
            .await?)
    });
    let (done, is_direct) = (
        std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0)),
        !url.contains("pgbouncer"),
    );
    let work = async move |worker: i64, db: Database| {
        let mut sessions = std::collections::BTreeSet::new();
        for n in 0..30 {
            assert_eq!(echo(&db, worker * 100 + n).await?, worker * 100 + n);
            let session = db.transact(async |db| {
                update("t")
                    .set("n", col("n") + 1)
                    .all_rows()
                    .execute(db)
                    .await?;
                let (session, open) = match db.dialect() {
                    Dialect::Postgres if is_direct => (
                        "pg_backend_pid()",
                        "pg_stat_activity WHERE datname = current_database()",
                    ),
                    Dialect::MySql => (
                        "connection_id()",
                        "information_schema.processlist WHERE db = database()",
                    ),
                    _ => ("0", "t"),
                };
                let (session, open): (i64, i64) =
                    sql(format!("SELECT {session}, count(*) FROM {open}"))
                        .one(db)
                        .await?;
                // One that has just been closed may still be listed.
                assert!(open <= 6, "{open}");
                Ok(session)
            });
            sessions.insert(session.await?);
        }
        Result::<_>::Ok(sessions)
    };
    let workers = Vec::from_iter((0..16).map(|worker| {
        let (pool, done) = (pool.clone(), done.clone());
        std::thread::spawn(move || {
            block_on(async move || {
                let (db, order) = (pool.database(), std::sync::atomic::Ordering::SeqCst);
                let sessions = work(worker, db.clone()).await;
                done.fetch_add(1, order);
                // Like a worker in a drain, it stays while others may have its connections.
                while done.load(order) < 16 {
                    reactor_server::sleep(Duration::from_millis(10)).await;
                }
                sessions
            })
        })
    }));
    let sessions: std::collections::BTreeSet<_> = workers
        .into_iter()
        .flat_map(|it| it.join().unwrap().unwrap().unwrap())
        .collect();
    assert!(
        sessions.len() < 40,
        "connections were opened over and over: {}",
        sessions.len()
    );
    with(url, async |db| {
        assert_eq!(select("t").one::<i32>(&db).await?, 16 * 30);
        Ok(())
    });
}
