//! xitca-web with one worker: `xitca_peer PORT [io_uring]`.

use std::convert::Infallible;
use std::time::Duration;

use xitca_web::http::WebResponse;
use xitca_web::http::header::{CONTENT_TYPE, HeaderValue};
use xitca_web::route::get;
use xitca_web::service::fn_service;
use xitca_web::{App, WebContext};

async fn health(context: WebContext<'_>) -> Result<WebResponse, Infallible> {
    let mut response = context.into_response(reactor_bench::BODY);
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response)
}

fn main() -> std::io::Result<()> {
    let mut server = App::new()
        .at("/health", get(fn_service(health)))
        .serve()
        .worker_threads(1)
        .backlog(4096)
        .keep_alive_timeout(Duration::from_secs(300))
        .disable_vectored_write();
    if std::env::args().any(|it| it == "io_uring") {
        server = server.enable_io_uring();
    }
    server
        .bind(reactor_bench::address_from_args())?
        .run()
        .wait()
}
