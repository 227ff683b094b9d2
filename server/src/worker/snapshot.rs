//! Settings that have been checked and loaded, ready to send to every worker.

use std::rc::Rc;
use std::sync::Arc;

use super::{App, Worker};
use crate::config::{Config, IoBackend};
use crate::connection::service::Service;
use crate::io::{Runtime, panic_message};
use crate::router::{Router, Table};
use crate::setup_error::SetupError;
use crate::site::Site;
use crate::tls;

/// A [`Config`] that is known to be usable, with the files that it names read in.
#[derive(Clone)]
pub struct Snapshot(Arc<Inner>);

struct Inner {
    config: Config,
    site: Site,
    tls: Option<tls::Loaded>,
    warnings: Vec<String>,
}

impl Snapshot {
    /// Checks `config`, reads its certificates and compiles its routes.
    pub fn build(config: Config) -> Result<Self, SetupError> {
        if let Some(problem) = config.problems().into_iter().next() {
            return Err(SetupError::at(problem.key, problem.message));
        }
        let mut warnings = Vec::new();
        let tls = tls::load(&config, &mut warnings)?;
        let site = Site::prepare(&config, &mut warnings)?;
        let routes = site.router(&config, Router::new(), Router::new());
        warnings.extend(Table::compile(routes, config.max_body_size)?.doubts(true));
        Ok(Self(Arc::new(Inner {
            config,
            site,
            tls,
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
        let check = || {
            let (mut runtime, _) = Runtime::new(IoBackend::Epoll).map_err(SetupError::new)?;
            runtime.enter(|| {
                let router = Worker { index: 0, count: 1 }.routes(app)?;
                let service = self.service(router, Router::new(), Router::new())?;
                Ok(service.routes.doubts(false))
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
        self.0.site.succeed(&self.0.config, previous);
    }

    pub(super) fn certificate_expiries(&self) -> &[i64] {
        self.0.tls.as_ref().map_or(&[], |tls| &tls.expiries)
    }

    /// Builds this thread's routes from the application's, the built-in ones and the settings.
    pub(super) fn service(
        &self,
        app: Router,
        public: Router,
        private: Router,
    ) -> Result<Service, SetupError> {
        let Inner {
            config, site, tls, ..
        } = &*self.0;
        let routes = site.router(config, app, public.built_in());
        Ok(Service {
            routes: Table::compile(routes, config.max_body_size)?,
            private_routes: Table::compile(private, config.max_body_size)?,
            config: Rc::new(config.clone()),
            tls: tls.as_ref().map(|tls| tls.server.clone()),
            is_local: false,
        })
    }
}
