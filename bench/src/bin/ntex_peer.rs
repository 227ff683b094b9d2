//! ntex with one worker, on io_uring: `ntex_peer PORT`.

use ntex::http::{HttpServiceConfig, KeepAlive};
use ntex::web::{self, App, HttpResponse, HttpServer};

async fn health() -> HttpResponse {
    HttpResponse::Ok()
        .content_type("application/json")
        .body(reactor_bench::BODY)
}

#[ntex::main]
async fn main() -> std::io::Result<()> {
    let settings = HttpServiceConfig::new().set_keepalive(KeepAlive::Os);
    HttpServer::new(async || App::new().route("/health", web::get().to(health)))
        .backlog(4096)
        .config(ntex::SharedCfg::new("peer").add(settings))
        .workers(1)
        .bind(reactor_bench::address_from_args())?
        .run()
        .await
}
