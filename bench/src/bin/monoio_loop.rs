//! A floor, not a server: monoio's own sockets on a tuned ring, answering every blank line with
//! fixed bytes. It parses nothing and has no timeouts. `monoio_loop PORT`.

use monoio::io::{AsyncReadRent, AsyncWriteRentExt};
use monoio::net::{TcpListener, TcpStream};
use reactor_bench::BODY;

fn main() -> std::io::Result<()> {
    let mut ring = io_uring::IoUring::builder();
    ring.setup_single_issuer()
        .setup_defer_taskrun()
        .setup_coop_taskrun();
    let builder = monoio::RuntimeBuilder::<monoio::IoUringDriver>::new().uring_builder(ring);
    let response: &str = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\
         Date: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Length: {}\r\n\r\n{BODY}",
        BODY.len()
    )
    .leak();
    builder.build()?.block_on(async {
        let listener = TcpListener::bind(reactor_bench::address_from_args())?;
        loop {
            monoio::spawn(serve(listener.accept().await?.0, response));
        }
    })
}

async fn serve(mut stream: TcpStream, response: &str) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let blank_line = memchr::memmem::Finder::new(b"\r\n\r\n");
    let (mut input, mut output) = (Vec::with_capacity(4096), Vec::new());
    loop {
        let mut result;
        (result, input) = stream.read(input).await;
        if result? == 0 {
            return Ok(());
        }
        output.clear();
        for _ in blank_line.find_iter(&input) {
            output.extend_from_slice(response.as_bytes());
        }
        (result, output) = stream.write_all(output).await;
        result?;
    }
}
