//! actix-web with one worker: `actix_peer PORT`.

use actix_web::http::header::ContentType;
use actix_web::{App, HttpResponse, HttpServer, rt, web};

async fn health() -> HttpResponse {
    HttpResponse::Ok()
        .insert_header(ContentType::json())
        .body(reactor_bench::BODY)
}

fn main() -> std::io::Result<()> {
    let server = HttpServer::new(|| App::new().route("/health", web::get().to(health)))
        .workers(1)
        .tcp_nodelay(true)
        .keep_alive(std::time::Duration::from_secs(300))
        .bind(reactor_bench::address_from_args())?;
    rt::System::new().block_on(async { server.run().await })
}
