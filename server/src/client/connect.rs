//! Opens a connection: name, TCP or Unix socket, and TLS.

use std::fmt::Display;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use rustls::ClientConnection;
use socket2::SockAddr;

use super::endpoint::{Address, Endpoint};
use super::resolve::resolve;
use super::{Error, ErrorKind};
use crate::io::{Buffer, Socket, Stream, Tick, Timer};

/// How long one address has before the next is tried beside it (RFC 8305 §5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// Also returns what the server sent with the end of its handshake.
pub(crate) async fn connect(endpoint: &Endpoint) -> Result<(Stream, Buffer), Error> {
    let mut stream = Stream::new(open_socket(&endpoint.address).await?);
    let mut early = Buffer::default();
    if let Some((name, trust)) = &endpoint.tls {
        let failed = |cause: &dyn Display| {
            let message = format_args!("the TLS handshake failed: {cause}");
            Error::new(ErrorKind::Tls, message)
        };
        let config = trust.config().await.map_err(|cause| failed(&cause))?;
        let session = ClientConnection::new(config, name.clone()).map_err(|e| failed(&e))?;
        stream.start_tls(session.into(), Buffer::default());
        let handshake = poll_fn(|cx| stream.poll_handshake(cx, &mut early));
        handshake.await.map_err(|cause| failed(&cause))?;
    }
    Ok((stream, early))
}

async fn open_socket(address: &Address) -> Result<Socket, Error> {
    let opened = match address {
        Address::Ip(address) => Socket::connect(&(*address).into()).await,
        Address::Unix(path) => async { Socket::connect(&SockAddr::unix(path)?).await }.await,
        Address::Name(name, port) => {
            let ips = resolve(name).await.map_err(|cause| {
                let message = format_args!("cannot resolve {name}: {cause}");
                Error::new(ErrorKind::Connect, message)
            })?;
            race(ips.into_iter().map(|ip| (ip, *port).into())).await
        }
    };
    opened.map_err(|cause| Error::new(ErrorKind::Connect, format_args!("cannot connect: {cause}")))
}

/// The first connection to succeed. An attempt starts when the last has failed, or is slow.
async fn race(mut addresses: impl ExactSizeIterator<Item = SocketAddr>) -> io::Result<Socket> {
    let attempt = |to: SocketAddr| Box::pin(async move { Socket::connect(&to.into()).await });
    let (mut attempts, mut failure) = (Vec::new(), io::Error::other("the name has no address"));
    let (mut timer, mut next_at) = (Timer::default(), Tick::ZERO);
    poll_fn(|cx| {
        loop {
            if timer.poll_until(cx, next_at).is_ready() {
                attempts.extend(addresses.next().map(attempt));
                next_at = Tick::now().after(ATTEMPT_DELAY);
                continue;
            }
            let mut polled = attempts
                .iter_mut()
                .map(|it| it.as_mut().poll(cx))
                .enumerate();
            match polled.find(|(_, poll)| poll.is_ready()) {
                Some((index, Poll::Ready(Err(error)))) => {
                    drop(attempts.swap_remove(index));
                    (failure, next_at) = (error, Tick::ZERO);
                }
                Some((_, socket)) => return socket.map(Result::ok),
                None if attempts.is_empty() && addresses.len() == 0 => return Poll::Ready(None),
                None => return Poll::Pending,
            }
        }
    })
    .await
    .ok_or(failure)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use socket2::{Domain, Type};

    use super::*;
    use crate::config::IoBackend;
    use crate::io::{Runtime, timeout};

    fn bound() -> (socket2::Socket, SocketAddr) {
        let socket = socket2::Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        socket.bind(&any_port.into()).unwrap();
        let address = socket.local_addr().unwrap().as_socket().unwrap();
        (socket, address)
    }

    #[test]
    fn an_address_that_hangs_or_refuses_does_not_hide_the_next() {
        for backend in [IoBackend::Auto, IoBackend::Epoll] {
            let ((full, hanging), (_unheard, refusing)) = (bound(), bound());
            // The kernel ignores a SYN while the accept queue is full.
            full.listen(0).unwrap();
            let _queued = TcpStream::connect(hanging).unwrap();
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let working = listener.local_addr().unwrap();

            let (mut runtime, _) = Runtime::new(backend).unwrap();
            let test = async move {
                let alone = timeout(ATTEMPT_DELAY * 2, race([hanging].into_iter()));
                assert!(alone.await.is_err());
                assert!(race([refusing, refusing].into_iter()).await.is_err());
                let all = race([hanging, refusing, working].into_iter());
                let _socket = timeout(Duration::from_secs(60), all)
                    .await
                    .unwrap()
                    .unwrap();
                listener.accept().unwrap();
            };
            runtime.run(test).unwrap();
        }
    }
}
