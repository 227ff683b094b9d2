//! The server's end of the control socket.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, sleep};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};
use rustix::io::DupFlags;
use rustix::process::geteuid;

use super::{Reply, Request, peer_user, receive, send};
use crate::process::{await_readable, is_readable};

/// Each takes a thread. Further ones wait in the socket's backlog.
const MAX_CLIENTS: usize = 32;
/// Descriptors held back for when clients have used up all others. There are several because a
/// worker may snatch one between its release and the accept.
const SPARE_DESCRIPTORS: usize = 4;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(10);

/// Answers on the control socket until it is dropped.
pub(crate) struct SocketServer {
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

struct Shared {
    answer: Box<dyn Fn(Request) -> Reply + Send + Sync>,
    /// An eventfd, readable once the server is to stop accepting.
    closing: OwnedFd,
    spares: Mutex<Vec<OwnedFd>>,
    clients: AtomicUsize,
}

impl SocketServer {
    pub(crate) fn start(
        listener: &UnixListener,
        answer: impl Fn(Request) -> Reply + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            answer: Box::new(answer),
            closing: eventfd(0, EventfdFlags::CLOEXEC)?,
            spares: Mutex::default(),
            clients: AtomicUsize::new(0),
        });
        shared.restock();
        let (listener, accepting) = (listener.try_clone()?, shared.clone());
        let acceptor = thread::Builder::new()
            .name("control".into())
            .spawn(move || accepting.accept_all(&listener))?;
        Ok(Self {
            shared,
            acceptor: Some(acceptor),
        })
    }

    /// Leaves new clients to whoever else listens on the socket.
    pub(crate) fn stop_accepting(&mut self) {
        _ = rustix::io::write(&self.shared.closing, &1u64.to_ne_bytes());
        _ = self.acceptor.take().map(JoinHandle::join);
    }
}

impl Drop for SocketServer {
    /// Gives the replies that are on their way time to leave before the process ends.
    fn drop(&mut self) {
        self.stop_accepting();
        let deadline = Instant::now() + Duration::from_secs(2);
        while self.shared.clients.load(Ordering::Acquire) > 0 && Instant::now() < deadline {
            sleep(Duration::from_millis(1));
        }
    }
}

impl Shared {
    fn accept_all(self: Arc<Self>, listener: &UnixListener) {
        loop {
            await_readable(&[listener.as_fd(), self.closing.as_fd()], None);
            if is_readable(&self.closing) {
                return;
            }
            if self.clients.load(Ordering::Acquire) >= MAX_CLIENTS {
                sleep(RETRY);
                continue;
            }
            match self.accept(listener) {
                Ok(stream) => self.clone().serve_on_thread(stream),
                Err(_) => sleep(RETRY),
            }
        }
    }

    fn accept(&self, listener: &UnixListener) -> io::Result<UnixStream> {
        self.restock();
        let accepted = match listener.accept() {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                drop(self.spares().pop());
                listener.accept()
            }
            accepted => accepted,
        };
        Ok(accepted?.0)
    }

    fn serve_on_thread(self: Arc<Self>, stream: UnixStream) {
        self.clients.fetch_add(1, Ordering::AcqRel);
        let shared = self.clone();
        let spawned = thread::Builder::new()
            .name("control".into())
            .spawn(move || {
                // A client that stalls or leaves has only itself to tell.
                _ = shared.serve(&stream);
                shared.recycle(stream.into());
                shared.clients.fetch_sub(1, Ordering::AcqRel);
            });
        if spawned.is_err() {
            self.clients.fetch_sub(1, Ordering::AcqRel);
        }
    }

    fn serve(&self, stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
        stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
        let client = peer_user(stream)?;
        if !client.is_root() && client != geteuid() {
            return send(
                stream,
                &Reply::refused("only the server's own user and root may control it"),
            );
        }
        match receive(stream) {
            Ok(Some(request)) => send(stream, &(self.answer)(request)),
            Ok(None) => Ok(()),
            Err(error) => send(
                stream,
                &Reply::refused(format_args!("the server cannot read the request: {error}")),
            ),
        }
    }

    /// Closes a connection. If spares are short, its number becomes one without ever being free.
    fn recycle(&self, mut connection: OwnedFd) {
        let mut spares = self.spares();
        if spares.len() < SPARE_DESCRIPTORS
            && rustix::io::dup3(&self.closing, &mut connection, DupFlags::CLOEXEC).is_ok()
        {
            spares.push(connection);
        }
    }

    fn restock(&self) {
        let mut spares = self.spares();
        while spares.len() < SPARE_DESCRIPTORS
            && let Ok(spare) = self.closing.try_clone()
        {
            spares.push(spare);
        }
    }

    fn spares(&self) -> MutexGuard<'_, Vec<OwnedFd>> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
