//! A blocking HTTP/1 client that sends exactly the bytes it is given.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::PATIENCE;

/// One connection.
pub struct Client<S = TcpStream>(pub BufReader<S>);

/// One response.
#[derive(Debug, Default)]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// The headers and then the trailers, with names in lower case.
    pub headers: Vec<(String, String)>,
    /// The content.
    pub body: Vec<u8>,
}

impl Client {
    /// Connects in cleartext.
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self::over(socket)
    }

    /// Closes with a reset.
    pub fn reset(self) {
        let linger = Some(std::time::Duration::ZERO);
        rustix::net::sockopt::set_socket_linger(self.0.get_ref(), linger).unwrap();
    }
}

impl<S: Read + Write> Client<S> {
    /// Speaks over any stream.
    pub fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    /// The stream.
    pub fn stream(&mut self) -> &mut S {
        self.0.get_mut()
    }

    /// Writes raw bytes.
    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends a GET, and reads the response.
    #[track_caller]
    pub fn get(&mut self, target: &str) -> Reply {
        self.request("GET", target, &[], b"")
    }

    /// Sends a request, and reads the response. Host and Content-Length are added where needed.
    #[track_caller]
    pub fn request(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Reply {
        let mut head = format!("{method} {target} HTTP/1.1\r\n");
        if !headers
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case("host"))
        {
            head += "Host: localhost\r\n";
        }
        for (name, value) in headers {
            head += &format!("{name}: {value}\r\n");
        }
        if !body.is_empty() {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        self.send([head.as_bytes(), b"\r\n", body].concat());
        match method {
            "HEAD" => self.read_head().unwrap(),
            _ => self.reply(),
        }
    }

    /// Reads a whole response.
    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        self.try_reply().unwrap()
    }

    /// Reads a whole response, or says why there is none.
    pub fn try_reply(&mut self) -> io::Result<Reply> {
        let mut reply = self.read_head()?;
        self.read_body(&mut reply)?;
        Ok(reply)
    }

    /// Reads a status line and headers.
    pub fn read_head(&mut self) -> io::Result<Reply> {
        let line = self.line()?;
        let status = line
            .strip_prefix("HTTP/1.1 ")
            .and_then(|rest| rest.get(..3)?.parse().ok());
        let status = status.ok_or_else(|| io::Error::other(format!("bad status line {line:?}")))?;
        let mut reply = Reply {
            status,
            ..Reply::default()
        };
        self.read_fields(&mut reply)?;
        Ok(reply)
    }

    /// Reads the body that goes with a head.
    pub fn read_body(&mut self, reply: &mut Reply) -> io::Result<()> {
        if matches!(reply.status, 100..=199 | 204 | 304) {
            Ok(())
        } else if reply.header("transfer-encoding") == Some("chunked") {
            while let chunk @ [_, ..] = &self.read_chunk()?[..] {
                reply.body.extend_from_slice(chunk);
            }
            self.read_fields(reply)
        } else if let Some(length) = reply.header("content-length") {
            reply.body = vec![0; length.parse().map_err(io::Error::other)?];
            self.0.read_exact(&mut reply.body)
        } else {
            self.0.read_to_end(&mut reply.body).map(drop)
        }
    }

    /// Reads one chunk. The last is empty.
    pub fn read_chunk(&mut self) -> io::Result<Vec<u8>> {
        let size = usize::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
        let mut chunk = vec![0; size];
        self.0.read_exact(&mut chunk)?;
        assert!(size == 0 || self.line()?.is_empty());
        Ok(chunk)
    }

    /// Waits for the server to close, and fails if it sends anything first.
    #[track_caller]
    pub fn expect_close(&mut self) {
        match self.0.fill_buf() {
            Ok(rest) => assert_eq!(rest.escape_ascii().to_string(), ""),
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset),
        }
    }

    fn read_fields(&mut self, reply: &mut Reply) -> io::Result<()> {
        while let Some((name, value)) = self.line()?.split_once(':') {
            reply
                .headers
                .push((name.to_lowercase(), value.trim().into()));
        }
        Ok(())
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into())
    }
}

impl Reply {
    /// The first value of a header or trailer.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self
            .headers
            .iter()
            .find(|(n, _)| n.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// The content as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The content as JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }
}
