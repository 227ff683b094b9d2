//! An application with a database, for `tests/data`.

mod music;

use std::process::ExitCode;

use reactor_control::{Application, Command};
use reactor_data::prelude::*;
use reactor_server::{Job, Request, Result, Router};

const TABLE: &str = "CREATE TABLE IF NOT EXISTS marks (n INTEGER PRIMARY KEY)";

async fn mark(request: Request) -> Result<&'static str> {
    let (db, n) = (request.database().await?, request.param::<i64>("n")?);
    db.transact(async |db| {
        select("marks").count(db).await?;
        Ok(insert("marks").set("n", n).execute(db).await?)
    })
    .await?;
    Ok("marked")
}

async fn find(request: Request) -> Result<String> {
    let marks = select("marks").filter(col("n").eq(request.param::<i64>("n")?));
    Ok(marks
        .one::<i64>(&request.database().await?)
        .await?
        .to_string())
}

/// Streams a million rows of about 100 bytes.
async fn million(request: Request) -> Result<String> {
    let digits = format!(
        "({})",
        Vec::from_iter((0..10).map(|it| format!("SELECT {it} AS d"))).join(" UNION ALL ")
    );
    let tables = Vec::from_iter("abcefg".chars().map(|name| format!("{digits} {name}"))).join(", ");
    let query = sql(format!("SELECT a.d, '{}' FROM {tables}", "x".repeat(100)));
    let (mut rows, mut sum) = (query.stream::<(i64, String)>(&request.database().await?), 0);
    while let Some((digit, _)) = rows.next().await? {
        sum += digit;
    }
    Ok(sum.to_string())
}

async fn run(mut request: Request) -> Result<String> {
    let statement = sql(request.text().await?).bind("s3cret value");
    Ok(statement
        .execute(&request.database().await?)
        .await?
        .to_string())
}

fn main() -> ExitCode {
    let count = Command::new_async("count", "Count the marks.", async |arguments| {
        println!(
            "{}",
            select("marks").count(&arguments.database().await?).await?
        );
        Ok(())
    });
    Application::new(|_| {
        let prepare = Job::once("prepare", async |context| {
            context.database().await?.script(TABLE).await?;
            tracing::info!("the table is there");
            Ok(())
        });
        let router = Router::new()
            .job(prepare)
            .get("/million", million)
            .get("/music/:way/:limit", music::count)
            .post("/run", run);
        router.post("/marks/:n", mark).get("/marks/:n", find)
    })
    .database()
    .command(count)
    .run()
}
