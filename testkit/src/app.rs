//! The application under test.

use std::fmt::{self, Display};
use std::panic::Location;
use std::path::Path;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use reactor_control::Application;
use reactor_server::config::Config;
use reactor_server::{LocalServer, Method, Result, Router, Worker};
use serde_json::{Value, json};

use crate::client::{Request, Target, Visitor, certificate};
use crate::current::{self, fail_at};
use crate::fixture::{Fixture, context};
use crate::suite::merge;

/// An application that serves on the test's own executor, and a client with a cookie jar.
///
/// As a fixture it is the [suite's application](crate::Suite::app), on this test's own database.
/// Requests pass through the real protocol code, the config's routes and all middleware. Clones
/// share the jar.
#[derive(Clone, Debug)]
pub struct TestApp(Visitor);

/// A [`TestApp`] with changes, which starts when it is awaited.
///
/// ```no_run
/// # use reactor_test::prelude::*;
/// # struct FakeMailer;
/// # async fn example() {
/// let app = TestApp::setup().config(json!({"handler_timeout_sec": 5})).state(FakeMailer).await;
/// # }
/// ```
#[must_use = "it does nothing until it is awaited"]
pub struct Setup {
    routes: Option<Router>,
    config: Value,
    changes: Vec<Box<dyn FnOnce(Router) -> Router>>,
}

impl Setup {
    /// Serves these, in place of the suite's application and its config.
    pub fn routes(mut self, routes: Router) -> Self {
        self.routes = Some(routes);
        self
    }

    /// Adds to the config.
    pub fn config(mut self, config: Value) -> Self {
        merge(&mut self.config, config);
        self
    }

    /// Gives the outermost router this state, in place of any that it has of this type.
    pub fn state<T: 'static>(mut self, value: T) -> Self {
        self.changes.push(Box::new(|router| router.state(value)));
        self
    }

    async fn start(self) -> Result<TestApp> {
        let (context, mut config) = (context(), json!({}));
        let suite = context.suite.as_ref().filter(|_| self.routes.is_none());
        let application = match (suite.and_then(|it| it.app.as_ref()), self.routes.is_some()) {
            (Some(make), _) => make(),
            (None, true) => Application::new(|_| Router::new()),
            (None, false) => current::fail(
                "this test has no application: put a #[reactor_test::suite] function with \
                 Suite::new().app(…) in its module or one around it, or use TestApp::new(router)",
            ),
        };
        #[cfg(feature = "database")]
        if application.attached::<reactor_data::Migrations>().is_some() {
            crate::fixture::<reactor_data::Database>().await;
        }
        let layers = suite
            .map(|it| it.config.clone())
            .into_iter()
            .chain([self.config]);
        layers
            .filter(|it| !it.is_null())
            .for_each(|it| merge(&mut config, it));
        let (config, routes) = application.embed(&config)?;
        TestApp::start(config, |worker| {
            let routes = self.routes.map_or_else(|| routes(worker), Ok)?;
            Ok(self
                .changes
                .into_iter()
                .fold(routes, |routes, change| change(routes)))
        })
    }
}

impl IntoFuture for Setup {
    type Output = TestApp;
    type IntoFuture = LocalBoxFuture<'static, TestApp>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { started(self.start().await) })
    }
}

fn started(result: Result<TestApp>) -> TestApp {
    result.unwrap_or_else(|why| current::fail(format!("the application did not start: {why:#}")))
}

impl Fixture for TestApp {
    async fn create() -> Self {
        Self::setup().await
    }
}

macro_rules! methods {
    ($($name:ident $method:ident,)*) => {$(
        #[doc = concat!("Begins a ", stringify!($method), " request.")]
        #[track_caller]
        pub fn $name(&self, target: impl AsRef<str>) -> Request {
            self.request(Method::$method, target)
        }
    )*};
}

impl TestApp {
    /// Serves `routes` with the default config.
    pub fn new(routes: Router) -> Self {
        started(Self::start(Config::default(), |_| Ok(routes)))
    }

    /// Begins one with another config, state or routes.
    pub fn setup() -> Setup {
        let (routes, config, changes) = Default::default();
        Setup {
            routes,
            config,
            changes,
        }
    }

    fn start(mut config: Config, routes: impl FnOnce(&Worker) -> Result<Router>) -> Result<Self> {
        let transport = context().transport;
        if transport.is_tls() {
            let (tls, files) = (&mut config.tls, certificate()?);
            (tls.enabled, tls.cert_file, tls.key_file) =
                (true, files.cert_file.clone(), files.key_file.clone());
        }
        Ok(Self(Visitor {
            target: Rc::new(Target::new(LocalServer::start(config, routes)?, transport)),
            jar: Rc::default(),
            address: None,
            headers: Vec::new(),
        }))
    }

    methods! { get GET, head HEAD, post POST, put PUT, patch PATCH, delete DELETE, options OPTIONS, }

    /// Begins a request for a path, with any query. Its host is `localhost`.
    #[track_caller]
    pub fn request(&self, method: Method, target: impl AsRef<str>) -> Request {
        Request::new(&self.0, method, target.as_ref())
    }

    /// Another client of the same application, with no cookies and no headers.
    #[must_use]
    pub fn stranger(&self) -> Self {
        let (jar, address, headers) = Default::default();
        Self(Visitor {
            target: self.0.target.clone(),
            jar,
            address,
            headers,
        })
    }

    /// This client, sending a header with each request.
    #[must_use]
    pub fn with_header(&self, name: &str, value: impl Display) -> Self {
        let mut app = self.clone();
        app.0.headers.insert(0, (name.into(), value.to_string()));
        app
    }

    /// This client, at another IP address than 127.0.0.1.
    #[must_use]
    #[track_caller]
    pub fn with_address(&self, address: impl Display) -> Self {
        let (mut app, place) = (self.clone(), Location::caller());
        let parsed = address.to_string().parse();
        app.0.address = Some(
            parsed.unwrap_or_else(|_| fail_at(place, format!("{address} is not an IP address"))),
        );
        app
    }

    /// The value of a cookie in the jar.
    pub fn cookie(&self, name: &str) -> Option<String> {
        self.0.jar.borrow().value(name)
    }

    /// Its address on a free port, such as `http://127.0.0.1:40123`, for another client. It serves
    /// only while the test awaits, so run one that blocks in [`reactor_server::blocking()`].
    pub fn url(&self) -> String {
        let scheme = if self.0.target.transport.is_tls() {
            "https"
        } else {
            "http"
        };
        match self.0.target.address(false) {
            Ok(address) => format!("{scheme}://{address}"),
            Err(why) => current::fail(format!("cannot listen: {why}")),
        }
    }

    /// The certificate that another client must trust, over TLS.
    pub fn ca_file(&self) -> &'static Path {
        &certificate()
            .unwrap_or_else(|why| current::fail(why.to_string()))
            .cert_file
    }

    /// Starts the application's jobs, which otherwise do not run.
    pub fn start_jobs(&self) {
        self.0.target.server.borrow_mut().start_jobs();
    }

    /// Runs one of the application's seeders on this test's database.
    #[cfg(feature = "database")]
    pub async fn seed(&self, seeder: &str) {
        crate::database::seed(seeder).await;
    }
}

impl fmt::Debug for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Setup").finish_non_exhaustive()
    }
}
