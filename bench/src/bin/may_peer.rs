//! may_minihttp with one worker: `may_peer PORT`.

use std::io;

use may_minihttp::{HttpServer, HttpService, Request, Response};

#[derive(Clone)]
struct Health;

impl HttpService for Health {
    fn call(&mut self, request: Request, response: &mut Response) -> io::Result<()> {
        match request.path() {
            "/health" => response
                .header("Content-Type: application/json")
                .body(reactor_bench::BODY),
            _ => _ = response.status_code(404, "Not Found"),
        }
        Ok(())
    }
}

fn main() -> io::Result<()> {
    may::config().set_workers(1);
    HttpServer(Health)
        .start(reactor_bench::address_from_args())?
        .wait();
    Ok(())
}
