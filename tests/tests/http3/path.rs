//! A path between one client and the server that can be cut.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use reactor_tests::http3::Dialer;
use tokio::net::UdpSocket;

/// Gives a dialer that goes by way of it, and a switch that drops all that the client sends.
pub async fn relayed(dialer: &Dialer) -> (Dialer, Arc<AtomicBool>) {
    let (socket, server) = (
        UdpSocket::bind("127.0.0.1:0").await.unwrap(),
        dialer.address,
    );
    let (address, is_cut) = (
        socket.local_addr().unwrap(),
        Arc::new(AtomicBool::new(false)),
    );
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(1 << 20)
        .unwrap();
    let switch = is_cut.clone();
    tokio::spawn(async move {
        let (mut client, mut datagram) = (server, [0; 2000]);
        while let Ok((len, from)) = socket.recv_from(&mut datagram).await {
            let to = if from == server { client } else { server };
            client = if from == server { client } else { from };
            if from == server || !is_cut.load(Relaxed) {
                let _ = socket.send_to(&datagram[..len], to).await;
            }
        }
    });
    (
        Dialer {
            address,
            ..dialer.clone()
        },
        switch,
    )
}
