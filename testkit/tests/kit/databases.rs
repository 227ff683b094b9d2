//! A database for each test. `make interop` runs these on PostgreSQL and MariaDB too.

use reactor_control::Application;
use reactor_data::prelude::*;
use reactor_data::{Migrations, Seeders};
use reactor_server::{Request, Result, Router};
use reactor_test::prelude::*;

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Settings {
    step: i64,
}

async fn add(request: Request) -> Result<String> {
    let (db, step) = (
        request.database().await?,
        reactor_control::settings::<Settings>()?.step,
    );
    insert("marks").set("n", step).execute(&db).await?;
    Ok(select("marks").count(&db).await?.to_string())
}

fn application() -> Application {
    let seeders = Seeders::new().sql("base", "INSERT INTO marks VALUES (100)");
    Application::new(|_| Router::new().post("/", add))
        .settings::<Settings>()
        .database()
        .migrations(
            Migrations::new()
                .sql("1_marks", "CREATE TABLE marks (n INTEGER)")
                .at_start(),
        )
        .seeders(seeders.sql("more", "INSERT INTO marks VALUES (200)"))
}

#[reactor_test::suite]
fn marks() -> Suite {
    Suite::new()
        .app(application)
        .config(json!({"app": {"step": 1}}))
        .seed("base")
}

async fn all(db: &Database) -> Vec<i64> {
    select("marks").order_by("n").all(db).await.unwrap()
}

#[reactor_test::test(repeat(runs = 3))]
#[case(2)]
#[case(3)]
#[case(4)]
async fn each_has_its_own_rows_and_settings(step: i64, db: Database) {
    let app = TestApp::setup()
        .config(json!({"app": {"step": step}}))
        .await;
    expect(app.post("/").await).text().to_be("2");
    expect(all(&db).await).to_be([step, 100]);
}

#[reactor_test::test]
async fn a_test_seeds_further(app: TestApp, db: Database, dir: TestDir) {
    app.seed("more").await;
    clock::pause();
    expect(app.post("/").await).text().to_be("3");
    expect(all(&db).await).to_be([1, 100, 200]);
    expect(dir.read_dir().unwrap().count()).to_be(0);
    expect(std::path::Path::new("database").exists()).to_be(false);
}
