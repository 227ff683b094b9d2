//! Settings that have been checked and loaded, ready to send to every worker.

use std::rc::Rc;
use std::sync::Arc;

use super::memory::Memory;
use super::{App, Launch, Listeners, Worker, endpoints};
use crate::acme::Acme;
use crate::config::{Config, IoBackend};
use crate::connection::service::Service;
use crate::connection::traced::WithinTrace;
use crate::http::Request;
use crate::io::{Runtime, panic_message};
use crate::otlp;
use crate::router::{Explanation, Router, Table};
use crate::setup_error::SetupError;
use crate::site::{AltSvc, BuiltIn, Site};
use crate::tls;

/// A [`Config`] that is known to be usable, with the files that it names read in.
#[derive(Clone)]
pub struct Snapshot(Arc<Inner>);

struct Inner {
    config: Config,
    site: Site,
    tls: Option<tls::Loaded>,
    #[cfg(feature = "http3")]
    quic: Option<crate::quic::Settings>,
    acme: Option<Arc<Acme>>,
    tracing: Option<Arc<otlp::Prepared>>,
    warnings: Vec<String>,
}

impl Snapshot {
    /// Checks `config`, reads its certificates and compiles its routes.
    pub fn build(config: Config) -> Result<Self, SetupError> {
        if let Some(problem) = config.problems().into_iter().next() {
            return Err(SetupError::at(problem.key, problem.message));
        }
        let mut warnings = Vec::new();
        let acme = Acme::prepare(&config, &mut warnings)?;
        let tls = tls::load(&config, acme.as_ref().map(Acme::resolver), &mut warnings)?;
        let site = Site::prepare(&config, &mut warnings)?;
        let routes = site.router(&config, Router::new(), BuiltIn::default());
        warnings.extend(Table::compile(routes, config.max_body_size)?.doubts(true));
        let tracing = config
            .tracing
            .as_ref()
            .filter(|it| it.enabled)
            .map(otlp::prepare)
            .transpose()?;
        Ok(Self(Arc::new(Inner {
            #[cfg(feature = "http3")]
            quic: (tls.as_ref().filter(|_| config.http3.enabled))
                .map(|tls| crate::quic::Settings::new(&config, &tls.server))
                .transpose()?,
            tracing,
            config,
            site,
            tls,
            acme,
            warnings,
        })))
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// What an operator should hear although it does not stop the server.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    /// Checks the application's routes, alone and beside the configured ones. Tasks that building
    /// them spawns are never run. Gives the warnings.
    pub fn check_app(&self, app: &App) -> Result<Vec<String>, SetupError> {
        self.with_service(app, |service| service.routes.doubts(false))
    }

    /// Says which route would answer a request, and why. `url` may be only a path.
    pub fn explain(
        &self,
        app: &App,
        method: http::Method,
        url: &str,
    ) -> Result<Explanation, SetupError> {
        let (scheme, rest) = url
            .split_once("://")
            .filter(|it| !it.0.contains('/'))
            .unwrap_or(("http", url));
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let is_host = reactor_protocol::syntax::split_authority(authority.as_bytes()).is_some();
        if !["http", "https"]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(scheme))
            || !is_host
        {
            return Err(SetupError::new(
                "the URL must be such as https://example.com/path, or only a path",
            ));
        }
        let request = || {
            let mut request = Request::new(method.clone(), target);
            request.0.authority = if authority.is_empty() {
                "localhost"
            } else {
                authority
            }
            .into();
            request.0.forwarded_https = Some(scheme.len() == "https".len());
            request
        };
        self.with_service(app, |service| {
            let mut found = service.routes.explain(request());
            let obstacles =
                self.0
                    .site
                    .obstacles(self.config(), &request(), &found, self.config().tls_port());
            obstacles
                .iter()
                .for_each(|it| found.verdict += &format!("\n{it}"));
            found
        })
    }

    /// Builds the routes as a worker would, on a thread where no task runs.
    fn with_service<T: Send>(
        &self,
        app: &App,
        look: impl FnOnce(&Service) -> T + Send,
    ) -> Result<T, SetupError> {
        let check = || {
            let (mut runtime, _) = Runtime::new(IoBackend::Epoll).map_err(SetupError::new)?;
            let (shared, _) = Launch::embedded(self.clone(), Listeners::none(), app.clone())
                .share(Memory::default());
            runtime.enter(|| {
                let router = Worker { index: 0, count: 1 }.routes(app)?;
                let (public, private) = endpoints::routers(&shared, self.config());
                Ok(look(&self.service(router, public, private)?))
            })
        };
        std::thread::scope(|scope| scope.spawn(check).join()).unwrap_or_else(|panic| {
            let cause = panic_message(&*panic);
            Err(SetupError::new(format!(
                "building the routes panicked: {cause}"
            )))
        })
    }

    /// The number of workers that the settings ask for.
    pub(super) fn worker_count(&self) -> usize {
        match self.0.config.worker_threads {
            // This respects the affinity mask and the cgroup's quota.
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            count => count,
        }
    }

    /// Takes over the state that outlives settings, such as the rate limiter's buckets.
    pub(super) fn succeed(&self, previous: Option<&Self>) {
        let previous = previous.map(|snapshot| &snapshot.0.site);
        self.0.site.succeed(previous);
    }

    pub(super) fn acme(&self) -> Option<&Arc<Acme>> {
        self.0.acme.as_ref()
    }

    pub(super) fn certificate_expiries(&self) -> &[i64] {
        self.0.tls.as_ref().map_or(&[], |tls| &tls.expiries)
    }

    /// Builds this thread's routes from the application's, the built-in ones and the settings.
    pub(super) fn service(
        &self,
        app: Router,
        public: BuiltIn,
        private: Router,
    ) -> Result<Service, SetupError> {
        let Inner {
            config,
            site,
            tls,
            acme,
            tracing,
            ..
        } = &*self.0;
        let mut routes = site.router(config, app, public);
        if let Some(acme) = acme {
            routes = acme.answering(routes);
        }
        if tracing.is_some() {
            routes = routes.wrap_outermost(WithinTrace);
        }
        let private = AltSvc::of(config).into_iter().fold(private, Router::wrap);
        Ok(Service {
            tracer: tracing.as_ref().map(|it| it.tracer.clone()),
            routes: Table::compile(routes, config.max_body_size)?,
            private_routes: Table::compile(private, config.max_body_size)?,
            config: Rc::new(config.clone()),
            tls: tls.as_ref().map(|tls| tls.server.clone()),
            #[cfg(feature = "http3")]
            quic: self.0.quic.clone(),
            is_local: false,
        })
    }
}
