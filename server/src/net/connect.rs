//! Opens a socket: by name, by IP address or by path.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::task::Poll;
use std::time::Duration;

use socket2::SockAddr;

use super::resolve::resolve;
use crate::io::{Socket, Tick, Timer};

/// How long one address has before the next is tried beside it (RFC 8305 §5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub(crate) enum Address {
    Ip(SocketAddr),
    Name(String, u16),
    Unix(PathBuf),
}

impl Address {
    pub(crate) fn of(host: &str, port: u16) -> Self {
        match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => Self::Ip((ip, port).into()),
            Err(_) => Self::Name(host.into(), port),
        }
    }

    /// The error says which step failed, and keeps its kind.
    pub(crate) async fn connect(&self) -> io::Result<Socket> {
        let opened = match self {
            Self::Ip(address) => Socket::connect(&(*address).into()).await,
            Self::Unix(path) => async { Socket::connect(&SockAddr::unix(path)?).await }.await,
            Self::Name(name, port) => {
                let unknown = |cause| io::Error::other(format!("cannot resolve {name}: {cause}"));
                let ips = resolve(name).await.map_err(unknown)?;
                race(ips.into_iter().map(|ip| (ip, *port).into())).await
            }
        };
        opened.map_err(|cause| io::Error::new(cause.kind(), format!("cannot connect: {cause}")))
    }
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
