//! What a worker's thread does: set up, obey its inbox, and drain.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll};

use futures_core::Stream;

use super::accept::Connections;
use super::jobs::Jobs;
use super::quic::Ports;
use super::seat::{Ack, Command, Seat};
use super::{Snapshot, Worker, endpoints};
use crate::connection::service::{self, Service};
use crate::connection::{Options, access_log};
use crate::drain::{self, Drain, Idle};
use crate::http::budget;
use crate::io::{self, Runtime, Tick, Timer, Watch};
use crate::router::Router;
use crate::setup_error::SetupError;
use crate::stats;
use crate::{client, net};

/// Batches taken from a listener's queue when the server stops, so that those clients are served
/// and not reset.
const LAST_BATCHES: usize = 64;

/// Serves until the drain is over. `started` is taken and told once the worker accepts.
pub(super) fn run(seat: &Arc<Seat>, started: &mut Option<Ack>) -> Result<(), SetupError> {
    let (shared, index) = (&seat.shared, seat.index);
    let (cpu, counters) = &shared.workers[index];
    if let Some(id) = *cpu
        && !core_affinity::set_for_current(core_affinity::CoreId { id })
    {
        tracing::warn!("worker {index} could not be pinned to CPU {id}");
    }
    stats::install(counters.clone());
    access_log::install(shared.access_log.clone());
    let _last_lines = OnDrop(access_log::flush);

    let wanted = shared.state().snapshot.config().io_backend;
    let (mut runtime, fallback) = Runtime::new(wanted).map_err(|error| {
        SetupError::at(
            "io_backend",
            format!("cannot start worker {index}: {error}"),
        )
    })?;
    let is_news = {
        let (backends, backend) = (&mut shared.state().backends, Some(runtime.backend()));
        let is_news = !backends.contains(&backend);
        backends[index] = backend;
        is_news
    };
    if let Some(reason) = fallback.filter(|_| is_news) {
        tracing::warn!("worker {index}: {reason}");
    }
    let main = runtime.enter(|| {
        // The application's destructors may wake and spawn tasks, which takes a running executor.
        // So the routes go with this task, when the runtime drops them all.
        let routes = OnDrop(|| service::install(None));
        io::spawn_detached(async move {
            let _routes = routes;
            std::future::pending::<()>().await;
        });
        Main::new(seat.clone())
    })?;
    if let Some(started) = started.take() {
        let _ = started.send(Ok(()));
    }
    runtime.run(main.run()).map_err(SetupError::new)
}

struct OnDrop(fn());

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0();
    }
}

struct Main {
    seat: Arc<Seat>,
    app: Router,
    jobs: Jobs,
    connections: Rc<Connections>,
    listeners: Vec<(Rc<Watch>, Options)>,
    /// Until this worker serves them. A predecessor reads them until this process has taken over.
    quic: Option<Arc<Ports>>,
    prepared: Option<Service>,
}

impl Main {
    fn new(seat: Arc<Seat>) -> Result<Self, SetupError> {
        let shared = seat.shared.clone();
        let (index, count) = (seat.index, shared.workers.len());
        let mut app = Worker { index, count }.routes(&shared.app)?;
        let mut main = Self {
            jobs: Jobs::new(app.take_jobs(), index),
            app,
            connections: Connections::new(shared.clone(), index),
            listeners: Vec::new(),
            quic: shared.quic.upgrade(),
            prepared: None,
            seat,
        };
        main.commit()?;
        if index == 0 {
            let doubts = service::current().routes.doubts(false);
            doubts.iter().for_each(|doubt| tracing::warn!("{doubt}"));
        }
        for listener in &shared.state().listeners {
            for socket in listener.sockets_for(index, count) {
                let watch = socket.try_clone().and_then(|copy| Watch::new(copy.into()));
                let watch = Rc::new(watch.map_err(SetupError::new)?);
                let connections = main.connections.clone();
                io::spawn_detached(connections.accept_from(watch.clone(), listener.options));
                main.listeners.push((watch, listener.options));
            }
        }
        io::spawn_detached(main.connections.clone().take_arrivals());
        main.refresh();
        Ok(main)
    }

    async fn run(mut self) {
        let (mut deadline, mut timer) = (None, Timer::default());
        loop {
            let next = poll_fn(|cx| {
                if let Some(deadline) = deadline
                    && ((self.connections.poll_empty(cx.waker()).is_ready()
                        && self.jobs.poll_ended(cx).is_ready()
                        && drain::poll_unheld(cx.waker()).is_ready())
                        || timer.poll_until(cx, deadline).is_ready())
                {
                    return Poll::Ready(None);
                }
                self.poll_inbox(cx)
            });
            let Some((command, ack)) = next.await else {
                break;
            };
            let mut result = Ok(());
            match command {
                Command::Prepare(snapshot) => {
                    result = self
                        .build(&snapshot)
                        .map(|built| self.prepared = Some(built));
                }
                Command::Commit => result = self.commit(),
                Command::Discard => self.prepared = None,
                Command::Refresh => self.refresh(),
                Command::Drain(reason, limit) => {
                    if deadline.is_none() {
                        self.drain(reason);
                    }
                    let asked = Tick::now().after(limit);
                    deadline = Some(asked.min(deadline.unwrap_or(asked)));
                }
                Command::Abort => break,
            }
            let _ = ack.send(result);
        }
        let (index, open) = (self.seat.index, self.connections.open());
        if open > 0 {
            tracing::warn!("the drain is over: worker {index} closes {open} busy connections");
        }
        for job in self.jobs.unfinished() {
            tracing::warn!("the drain is over: worker {index} cancels the job {job}");
        }
    }

    fn poll_inbox(&self, cx: &mut Context<'_>) -> Poll<Option<(Command, Ack)>> {
        let inbox = self.seat.inbox.lock();
        Pin::new(&mut *inbox.unwrap_or_else(PoisonError::into_inner)).poll_next(cx)
    }

    fn build(&self, snapshot: &Snapshot) -> Result<Service, SetupError> {
        let (public, private) = endpoints::routers(&self.seat.shared, snapshot.config());
        snapshot.service(self.app.clone(), public, private)
    }

    /// A worker that has just started has nothing prepared, and builds from the shared state.
    fn commit(&mut self) -> Result<(), SetupError> {
        let snapshot = self.seat.shared.state().snapshot.clone();
        let prepared = self.prepared.take();
        service::install(Some(prepared.map_or_else(|| self.build(&snapshot), Ok)?));
        budget::set_limit(
            self.seat
                .shared
                .memory
                .body_budget(&service::current().config),
        );
        net::set_key_exchange_groups(&snapshot.config().tls.key_exchange_groups);
        client::retire_connections();
        access_log::flush();
        crate::web::proxy::start_health_checks();
        // Open connections work out their deadlines anew.
        io::wake_all_tasks();
        Ok(())
    }

    fn refresh(&mut self) {
        let shared = &self.seat.shared;
        service::measure_latency(shared.measures_latency());
        let is_paused = shared.state().is_paused;
        self.connections.set_paused(is_paused);
        let runs_jobs = shared.state().runs_jobs;
        if runs_jobs {
            self.jobs.start(shared);
            if let Some(Err(error)) = self
                .quic
                .take()
                .map(|it| it.serve(self.seat.index, self.connections.clone()))
            {
                tracing::error!("worker {} cannot serve HTTP/3: {error}", self.seat.index);
            }
        }
    }

    /// Stops accepting, and tells the connections.
    fn drain(&mut self, reason: Drain) {
        for (listener, options) in self.listeners.drain(..) {
            if reason == Drain::Stop {
                let mut batches =
                    (0..LAST_BATCHES).map(|_| self.connections.accept_batch(&listener, options));
                batches.find(|is_empty| *is_empty != Ok(false));
            }
        }
        self.connections.admit_arrivals(None);
        self.quic = None;
        let config = &service::current().config;
        // A delay means a balancer in front, which may be sending on any connection that looks idle.
        drain::begin(match (reason, config.shutdown_delay_sec) {
            (Drain::Stop, 0) => Idle::Close,
            _ => Idle::Wait,
        });
    }
}
