//! Opens a connection to an endpoint, with TLS if that has it.

use std::fmt::Display;
use std::future::poll_fn;

use rustls::ClientConnection;

use super::{Endpoint, Error, ErrorKind};
use crate::io::{Buffer, Stream};

/// Also returns what the server sent with the end of its handshake.
pub(crate) async fn connect(endpoint: &Endpoint) -> Result<(Stream, Buffer), Error> {
    let socket = endpoint.address.connect().await;
    let mut stream = Stream::new(socket.map_err(|cause| Error::new(ErrorKind::Connect, cause))?);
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
