//! The paused clock.

use std::time::{Duration, Instant};

use reactor_data::prelude::*;
use reactor_server::auth::{Algorithm, Guard, Identity, Jwt, JwtSigner};
use reactor_server::session::{FileStore, Sessions};
use reactor_server::{Request, Result, Router, blocking, sleep, spawn, timeout};
use reactor_test::prelude::*;

reactor_test::group!(over(in_process, http2_tls), timeout = 60);

const HOUR: Duration = Duration::from_hours(1);

#[reactor_test::test]
async fn a_handler_times_out_at_its_very_limit() {
    let routes = Router::new().get("/", |_| std::future::pending::<&str>());
    let app = TestApp::setup()
        .routes(routes)
        .config(json!({"handler_timeout_sec": 3600}))
        .await;
    clock::pause();
    expect(app.get("/"))
        .to_finish_in(HOUR..HOUR + Duration::from_secs(1))
        .await
        .to_have_status(503);
}

#[reactor_test::test]
async fn time_does_not_jump_during_a_query_or_blocking_work(db: Database) -> Result<()> {
    clock::pause();
    let (real, began) = (Instant::now(), clock::instant());
    let work = async {
        blocking(|| std::thread::sleep(Duration::from_millis(30))).await?;
        <Result<_>>::Ok(sql("SELECT 7").one::<i64>(&db).await?)
    };
    expect(timeout(HOUR, work).await??).to_be(7);
    expect(clock::instant() - began).to_be_at_most(real.elapsed() + Duration::from_secs(1));
    Ok(())
}

#[reactor_test::test]
async fn work_that_waits_for_a_timer_is_not_stuck() -> Result<()> {
    clock::pause();
    let (sender, receiver) = std::sync::mpsc::channel();
    spawn(async move {
        sleep(Duration::from_millis(20)).await;
        sender.send(5)
    });
    expect(blocking(move || receiver.recv()).await??).to_be(5);
    Ok(())
}

#[reactor_test::test]
async fn a_resumed_clock_keeps_its_lead() {
    advance(HOUR).await;
    clock::resume();
    let real = Instant::now();
    sleep(Duration::from_millis(20)).await;
    expect(real.elapsed()).to_be_at_least(Duration::from_millis(20));
    expect(clock::instant() - real).to_be_above(HOUR / 2);
}

#[reactor_test::test]
async fn sessions_tokens_and_rate_limits_follow_it(dir: TestDir) -> Result<()> {
    async fn visit(request: Request) -> Result<String> {
        let session = request.session().await?;
        let visits = session.get("visits")?.unwrap_or(0) + 1;
        session
            .insert("visits", visits)
            .map(|()| visits.to_string())
    }
    let key = "k".repeat(32);
    let guarded = Router::new()
        .wrap(Guard::jwt(Jwt::new(Algorithm::Hs256, &key)?))
        .get("/in", |_| async { "" });
    let sessions = Sessions::new(FileStore::new(dir.join("sessions"))).idle_timeout(HOUR);
    let routes = Router::new().wrap(sessions).get("/", visit).merge(guarded);
    let zone = json!({"name": "all", "rate": 0.01, "capacity": 3});
    let app = TestApp::setup()
        .routes(routes)
        .config(json!({"rate_limit": {"enabled": true, "zones": [zone]}}))
        .await;
    clock::pause();
    let token = JwtSigner::new(Algorithm::Hs256, &key)?.sign(&Identity::new("ann"), HOUR)?;
    let app = app.with_header("Authorization", format!("Bearer {token}"));
    expect([app.get("/").await.text(), app.get("/").await.text()]).to_be(["1", "2"]);
    expect([app.get("/in").await.status(), app.get("/").await.status()]).to_be([200, 429]);
    advance(2 * HOUR).await;
    expect(app.get("/").await).text().to_be("1");
    expect(app.get("/in").await).to_have_status(401);
    Ok(())
}
