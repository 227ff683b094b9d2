//! An upstream that reads each request whole, and answers with as many bytes: `swap_upstream PORT`.

use axum::Router;
use axum::body::Body;
use axum::serve::ListenerExt;
use futures_util::TryStreamExt;

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let filler: &'static [u8] = vec![b'x'; 1 << 20].leak();
    let swap = async move |body: Body| {
        let length = body
            .into_data_stream()
            .try_fold(0, async |sum, it| Ok(sum + it.len()))
            .await;
        &filler[..length.unwrap_or(0).min(filler.len())]
    };
    let listener = tokio::net::TcpListener::bind(reactor_bench::address_from_args()).await?;
    axum::serve(
        listener.tap_io(|it| _ = it.set_nodelay(true)),
        Router::new().fallback(swap),
    )
    .await
}
