//! Transactions and savepoints.

use std::cell::Cell;
use std::future::pending;
use std::time::Duration;

use futures_util::future::{join, select as race};
use reactor_data::prelude::*;
use reactor_data::{Dialect, Error, ErrorKind, Isolation};
use reactor_server::{Result, StatusCode, sleep, spawn};

use super::{eventually, kind, with};

async fn add(db: &Database, n: i32) -> Result<()> {
    Ok(insert("t").set("n", n).execute(db).await.map(drop)?)
}

async fn all(db: &Database) -> Result<Vec<i32>> {
    Ok(select("t").column("n").order_by("n").all(db).await?)
}

fn kind_within<T>(result: Result<T>) -> Option<ErrorKind> {
    result
        .err()
        .as_ref()
        .and_then(Error::within)
        .map(Error::kind)
}

/// Adds `n` in a transaction or a savepoint whose future is then dropped.
async fn add_and_drop(db: &Database, n: i32) {
    let has_added = Cell::new(false);
    let work = db.transact(async |db| {
        add(db, n).await?;
        has_added.set(true);
        pending::<Result<()>>().await
    });
    race(
        Box::pin(work),
        Box::pin(eventually("it has added", async || has_added.get())),
    )
    .await;
}

pub fn work_is_committed_or_rolled_back(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE t (n INTEGER PRIMARY KEY)").await?;
        let seen = db.transact(async |inner| {
            add(inner, 1).await?;
            Ok((all(inner).await?, all(&db).await?))
        });
        assert_eq!(seen.await?, (vec![1], vec![]));
        let refused = db.transact(async |db| {
            add(db, 2).await?;
            Result::<()>::Err(reactor_server::Error::new(StatusCode::FORBIDDEN, "no"))
        });
        assert_eq!(refused.await.unwrap_err().status(), 403);
        let copy = db.clone();
        let panicking = spawn(async move {
            copy.transact::<()>(async |db| {
                add(db, 3).await?;
                panic!("on purpose")
            })
            .await
        });
        assert!(panicking.await.is_err());
        add_and_drop(&db, 4).await;
        // An error that is passed over still dooms the transaction.
        let careless = db.transact(async |db| {
            add(db, 5).await?;
            _ = add(db, 1).await;
            _ = add(db, 6).await;
            Ok(())
        });
        assert_eq!(kind_within(careless.await), Some(ErrorKind::Unique));
        assert_eq!(all(&db).await?, [1]);
        // Their locks are gone too.
        db.transact(async |db| {
            Ok(insert("t")
                .columns(["n"])
                .rows((2..=6).map(|it| [it]))
                .execute(db)
                .await?)
        })
        .await?;
        Ok(())
    });
}

pub fn savepoints_undo_only_their_own(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE t (n INTEGER PRIMARY KEY)").await?;
        db.transact(async |db| {
            add(db, 1).await?;
            let twice = db.transact(async |db| {
                add(db, 2).await?;
                db.transact(async |db| add(db, 3).await).await?;
                add(db, 1).await
            });
            assert_eq!(kind_within(twice.await), Some(ErrorKind::Unique));
            db.transact(async |db| add(db, 4).await).await?;
            add_and_drop(db, 5).await;
            let (first, second) = join(add(db, 6), add(db, 7)).await;
            first.and(second)?;
            let mut rows = select("t").stream::<i32>(db);
            rows.next().await?;
            Ok(())
        })
        .await?;
        assert_eq!(all(&db).await?, [1, 4, 6, 7]);
        Ok(())
    });
}

pub fn a_transaction_cannot_be_misused(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE t (n INTEGER PRIMARY KEY)").await?;
        let escaped = db.transact(async |db| Ok(db.clone())).await?;
        assert_eq!(kind_within(add(&escaped, 1).await), Some(ErrorKind::Misuse));
        let crossed =
            db.transact(async |outer| outer.transact(async |_| add(outer, 1).await).await);
        assert_eq!(kind_within(crossed.await), Some(ErrorKind::Misuse));
        let nested =
            db.transact(async |db| db.transaction().retries(1).run(async |_| Ok(())).await);
        assert_eq!(kind_within(nested.await), Some(ErrorKind::Misuse));
        assert!(
            db.transaction()
                .read_only()
                .run(async |db| add(db, 1).await)
                .await
                .is_err()
        );
        assert_eq!(
            kind(db.script("BEGIN; INSERT INTO t VALUES (1)").await),
            Some(ErrorKind::Misuse)
        );
        assert!(
            db.script("BEGIN; INSERT INTO t VALUES (1); SELECT nothing")
                .await
                .is_err()
        );
        add(&db, 1).await?;
        assert_eq!(all(&db).await?, [1]);
        Ok(())
    });
}

pub fn conflicts_are_retried_when_asked(url: &str) {
    with(url, async |db| {
        db.script("CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0)")
            .await?;
        let (attempts, has_read) = (Cell::new(0), Cell::new(0));
        let increment = async |retries| {
            let transaction = db
                .transaction()
                .isolation(Isolation::Serializable)
                .retries(retries);
            let work = async |db: &Database| {
                attempts.set(attempts.get() + 1);
                let n: i32 = select("t").one(db).await?;
                has_read.set(has_read.get() + 1);
                while has_read.get() < 2 && db.dialect() != Dialect::Sqlite {
                    sleep(Duration::from_millis(1)).await;
                }
                Ok(update("t").set("n", n + 1).all_rows().execute(db).await?)
            };
            transaction.run(work).await
        };
        let (first, second) = join(increment(10), increment(10)).await;
        assert_eq!((first?, second?, all(&db).await?), (1, 1, vec![2]));
        if db.dialect() != Dialect::Sqlite {
            assert!(attempts.get() > 2);
            has_read.set(0);
            let (first, second) = join(increment(0), increment(0)).await;
            assert_eq!(
                kind_within(first).xor(kind_within(second)),
                Some(ErrorKind::Conflict)
            );
        }
        let repeated = db
            .transaction()
            .isolation(Isolation::RepeatableRead)
            .read_only()
            .run(async |inner| {
                let before = all(inner).await?;
                add(&db, 9).await?;
                Ok(all(inner).await? == before)
            });
        assert!(repeated.await?);
        Ok(())
    });
}
