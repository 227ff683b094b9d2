//! A server on the caller's own executor.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;

use super::accept::Connections;
use super::jobs::Jobs;
use super::memory::Memory;
use super::shared::Shared;
use super::{Launch, Listeners, Snapshot, Worker, endpoints};
use crate::config::Config;
use crate::connection::service::{self, Service};
use crate::connection::{Options, access_log};
use crate::http::budget;
use crate::io::{Socket, Watch};
use crate::net::Stream;
use crate::router::Router;
use crate::setup_error::SetupError;
use crate::stats;

/// A server with no thread of its own: it serves while the task that made it waits.
///
/// ```
/// use reactor_server::{LocalServer, Router, block_on, config::Config};
///
/// let answer = block_on(async || {
///     let routes = Router::new().get("/", |_| async { "hello" });
///     let server = LocalServer::start(Config::default(), |_worker| Ok(routes))?;
///     let mut stream = server.connect("192.0.2.1:4000".parse()?)?;
///     stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
///     while stream.fill().await.is_ok() {}
///     reactor_server::Result::<_>::Ok(stream.buffered().to_vec())
/// })??;
/// assert!(answer.ends_with(b"hello"));
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// It is for tests, which can share state and a [paused clock](crate::clock) with its handlers. It
/// opens none of the config's listeners. Dropping it closes its connections.
pub struct LocalServer {
    service: Rc<Service>,
    shared: Arc<Shared>,
    connections: Rc<Connections>,
    jobs: Jobs,
}

impl LocalServer {
    /// Builds the routes. Call it in [`block_on`](crate::block_on).
    pub fn start(
        config: Config,
        app: impl FnOnce(&Worker) -> crate::Result<Router>,
    ) -> Result<Self, SetupError> {
        let mut app = app(&Worker { index: 0, count: 1 })
            .map_err(|error| SetupError::new(format_args!("{error:#}")))?;
        let snapshot = Snapshot::build(config)?;
        let launch = Launch::embedded(
            snapshot.clone(),
            Listeners::none(),
            Arc::new(|_| Ok(Router::new())),
        );
        let (shared, _) = launch.share(Memory::default());
        let (jobs, config) = (Jobs::new(app.take_jobs(), 0), snapshot.config());
        let (public, private) = endpoints::routers(&shared, config);
        let service = Service {
            is_local: true,
            ..snapshot.service(app, public, private)?
        };
        let doubts = service.routes.doubts(false);
        (snapshot.warnings().iter().chain(&doubts)).for_each(|it| tracing::warn!("{it}"));
        // These belong to the thread, and a worker keeps its own.
        if !service::is_installed() {
            stats::install(shared.workers[0].1.clone());
            access_log::install(shared.access_log.clone());
            budget::set_limit(config.max_buffered_body_bytes);
            crate::io::set_write_timeout(config.write_timeout_sec);
        }
        Ok(Self {
            service: Rc::new(service),
            connections: Connections::new(shared.clone(), 0),
            shared,
            jobs,
        })
    }

    /// A connection that needs no port, and that the server takes to be from `client`.
    pub fn connect(&self, client: SocketAddr) -> io::Result<Stream> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        theirs.set_nonblocking(true)?;
        let admit = || (self.connections).admit(theirs.into(), Some(client), Options::default());
        service::within(self.service.clone(), admit);
        Socket::new(ours.into()).map(Stream::around)
    }

    /// Listens on a free port of 127.0.0.1. `tls` and `proxy_protocol` say how, as they do for the
    /// config's first listener.
    pub fn listen(&self, tls: bool, proxy_protocol: bool) -> io::Result<SocketAddr> {
        if tls && self.service.tls.is_none() {
            return Err(io::Error::other("the config does not enable TLS"));
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        socket2::SockRef::from(&listener).set_tcp_nodelay(true)?;
        let address = listener.local_addr()?;
        let options = Options {
            tls,
            proxy_protocol,
            ..Options::default()
        };
        let watch = Rc::new(Watch::new(listener.into())?);
        let accept = self.connections.clone().accept_from(watch, options);
        service::spawn_for(&self.service, Box::pin(accept));
        Ok(address)
    }

    /// Starts the application's jobs, which do not run until then.
    pub fn start_jobs(&mut self) {
        self.jobs.start(&self.shared);
    }
}

impl Drop for LocalServer {
    fn drop(&mut self) {
        self.jobs.abort();
        crate::io::wake_all_tasks();
    }
}

impl fmt::Debug for LocalServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalServer").finish_non_exhaustive()
    }
}
