//! Tells clients that a listener also serves HTTP/3 (RFC 7838).

use std::io::Write;

use crate::config::Config;
use crate::http::{Request, Response, Result};
use crate::router::{Middleware, Next};

/// Responses on HTTP/3 have it too, which renews the day for which a browser remembers it.
#[derive(Clone, Copy)]
pub(crate) struct AltSvc {
    /// The first TLS listener's configured port, and the one that clients see in its place.
    public: Option<(u16, u16)>,
}

impl AltSvc {
    pub(crate) fn of(config: &Config) -> Option<Self> {
        config.http3.enabled.then(|| Self {
            public: config.tls_port().zip(config.https_port),
        })
    }
}

impl Middleware for AltSvc {
    async fn handle(&self, request: Request, next: Next) -> Result<Response> {
        let port = request.0.link.as_ref().and_then(|link| link.quic_port);
        let mut response = next.run(request).await;
        if let Some(port) = port.filter(|_| !response.headers().contains("alt-svc")) {
            let public = self.public.filter(|it| it.0 == 0 || it.0 == port.get());
            let (port, mut digits) = (public.map_or(port.get(), |it| it.1), itoa::Buffer::new());
            let mut value = std::io::Cursor::new([0; 32]);
            for part in ["h3=\":", digits.format(port), "\"; ma=86400"] {
                value.write_all(part.as_bytes())?;
            }
            response
                .headers_mut()
                .push(b"Alt-Svc", &value.get_ref()[..value.position() as usize]);
        }
        Ok(response)
    }
}
