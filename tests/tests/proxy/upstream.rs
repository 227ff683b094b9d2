//! A server whose every byte the test decides.

use std::io::BufRead;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use reactor_tests::{Client, PATIENCE, Reply};

/// It stops listening when dropped.
pub struct Upstream {
    pub address: SocketAddr,
    accepted: Arc<AtomicUsize>,
    is_stopped: Arc<AtomicBool>,
}

/// The accepting end of a connection.
pub struct Peer {
    pub wire: Client,
    /// The request line and the fields of the last request, as they came.
    pub head: String,
    /// The requests before it on this connection.
    pub served: usize,
}

impl Upstream {
    /// Calls `script` for each request once its head has arrived, until it returns `None`.
    pub fn start(script: impl Fn(&mut Peer) -> Option<()> + Send + Sync + 'static) -> Self {
        Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), script)
    }

    pub fn on(
        listener: TcpListener,
        script: impl Fn(&mut Peer) -> Option<()> + Send + Sync + 'static,
    ) -> Self {
        let upstream = Self {
            address: listener.local_addr().unwrap(),
            accepted: Arc::default(),
            is_stopped: Arc::default(),
        };
        let (accepted, is_stopped) = (upstream.accepted.clone(), upstream.is_stopped.clone());
        let script = Arc::new(script);
        std::thread::spawn(move || {
            for socket in listener.incoming().take_while(|_| !is_stopped.load(SeqCst)) {
                accepted.fetch_add(1, SeqCst);
                let (mut peer, script) = (Peer::new(socket.unwrap()), script.clone());
                std::thread::spawn(move || {
                    while peer.read_head().and_then(|()| script(&mut peer)).is_some() {
                        peer.served += 1;
                    }
                });
            }
        });
        upstream
    }

    /// Sends `response` to any request, and closes.
    pub fn canned(response: impl Into<Vec<u8>>) -> Self {
        let response = response.into();
        Self::start(move |peer| peer.send(&response).and(None))
    }

    /// Answers with the request's head, body and trailers.
    pub fn mirror() -> Self {
        Self::start(|peer| {
            let message = peer.read_body()?;
            let mut seen = [peer.head.as_bytes(), &message.body].concat();
            for (name, value) in &message.headers[1..] {
                seen.extend(format!("|{name}: {value}").bytes());
            }
            peer.ok(seen)
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn connections(&self) -> usize {
        self.accepted.load(SeqCst)
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        drop(TcpStream::connect(self.address));
    }
}

/// An address that refuses connections for as long as the socket is kept.
pub fn refusing() -> (socket2::Socket, String) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
    socket.bind(&any_port.into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, format!("http://{address}"))
}

impl Peer {
    fn new(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE * 2)).unwrap();
        Self {
            wire: Client::over(socket),
            head: String::new(),
            served: 0,
        }
    }

    fn read_head(&mut self) -> Option<()> {
        self.head.clear();
        while !self.head.ends_with("\r\n\r\n") {
            self.wire
                .0
                .read_line(&mut self.head)
                .ok()
                .filter(|&count| count > 0)?;
        }
        Some(())
    }

    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        Some(fields.find(|field| field.0.eq_ignore_ascii_case(name))?.1)
    }

    /// The field that frames the body comes first in the headers, and then the trailers.
    pub fn read_body(&mut self) -> Option<Reply> {
        let (name, value) = match self.header("transfer-encoding") {
            Some(coding) => ("transfer-encoding", coding),
            None => (
                "content-length",
                self.header("content-length").unwrap_or("0"),
            ),
        };
        let mut message = Reply::default();
        message.headers.push((name.into(), value.into()));
        self.wire.read_body(&mut message).ok()?;
        Some(message)
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> Option<()> {
        std::io::Write::write_all(self.wire.stream(), bytes.as_ref()).ok()
    }

    pub fn ok(&mut self, body: impl AsRef<[u8]>) -> Option<()> {
        let body = body.as_ref();
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len());
        self.send([head.as_bytes(), body].concat())
    }

    /// Says nothing more until the other end closes.
    pub fn stall(&mut self) -> Option<()> {
        drop(std::io::copy(&mut self.wire.0, &mut std::io::sink()));
        None
    }

    /// Ends the connection with a reset.
    pub fn reset(&mut self) -> Option<()> {
        let linger = Some(std::time::Duration::ZERO);
        rustix::net::sockopt::set_socket_linger(self.wire.stream(), linger).unwrap();
        None
    }
}
