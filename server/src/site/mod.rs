//! Joins the configured routes, the application's and the built-in ones into one router.

mod actions;
mod allowed_hosts;
mod alt_svc;
mod echo;
mod habits;
mod policy;
mod rate_limit;
mod redirect;

use std::sync::OnceLock;

use http::Method;

use self::actions::Action;
use self::allowed_hosts::AllowedHosts;
pub(crate) use self::alt_svc::AltSvc;
use self::policy::Policy;
use self::rate_limit::{Limiter, Zones};
use crate::config::{self, Config};
use crate::http::Request;
use crate::router::{Explanation, Router};
use crate::setup_error::SetupError;
use crate::web::middleware::{HttpsRedirect, Rewrite};

/// What the settings' routes need that is made once, off the workers, and shared by all of them.
pub(crate) struct Site {
    policy: Policy,
    /// One for each of `routes`.
    routes: Vec<Prepared>,
    empty_zones: Zones,
    /// Set when the site is first offered to the workers.
    zones: OnceLock<Zones>,
}

struct Prepared {
    policy: Policy,
    rewrite: Option<Rewrite>,
    action: Action,
}

/// What a site needs to know of the server that it runs on.
#[derive(Default)]
pub(crate) struct BuiltIn {
    /// /health and /ready, as far as they are on ordinary listeners.
    pub(crate) probes: Router,
    /// /stats and /metrics, likewise.
    pub(crate) figures: Router,
    /// The port that the first TLS listener really has.
    pub(crate) tls_port: Option<u16>,
}

impl Site {
    /// May read files. A site that is prepared is not necessarily ever used.
    pub(crate) fn prepare(config: &Config, warnings: &mut Vec<String>) -> Result<Self, SetupError> {
        let policy = Policy::of_site(config)?;
        warnings.extend(habits::warnings(config));
        let routes = config.routes.iter().enumerate().map(|(index, route)| {
            let (key, mut doubts) = (format!("routes[{index}]"), Vec::new());
            let prepared = Prepared::new(route, &policy, &mut doubts);
            warnings.extend(doubts.into_iter().map(|it| it.within(&key).to_string()));
            prepared.map_err(|error| error.within(&key))
        });
        Ok(Self {
            routes: routes.collect::<Result<_, _>>()?,
            policy,
            empty_zones: Zones::new(&config.rate_limit)?,
            zones: OnceLock::new(),
        })
    }

    /// Takes over what must survive a reload. Called before the workers build their routers.
    pub(crate) fn succeed(&self, previous: Option<&Self>) {
        let previous = previous.and_then(|site| site.zones.get().cloned());
        let zones = self.empty_zones.succeeding(&previous.unwrap_or_default());
        let _ = self.zones.set(zones);
    }

    /// One worker's router. The application's middleware covers its own routes and the 404s.
    /// Handlers find the settings with `request.state::<Config>()`.
    pub(crate) fn router(&self, config: &Config, app: Router, built_in: BuiltIn) -> Router {
        let redirect = redirect_to(config, built_in.tls_port);
        let mut spared = self.policy.clone();
        spared.redirects = false;
        let mut router = Router::new()
            .nest(
                "",
                self.policy.around(Router::new().nest("", app), redirect),
            )
            .merge(spared.around(built_in.figures, redirect).built_in())
            .merge(
                spared
                    .without_logins()
                    .around(built_in.probes, redirect)
                    .built_in(),
            );
        for (index, (route, prepared)) in config.routes.iter().zip(&self.routes).enumerate() {
            router = router.merge(
                prepared
                    .router(route, redirect)
                    .with_key(&format!("routes[{index}].path")),
            );
        }
        router = config
            .standalone_hosts
            .iter()
            .fold(router, |router, it| router.standalone_host(it));
        if !config.allowed_hosts.is_empty() {
            router = router.wrap(AllowedHosts::new(&config.allowed_hosts));
        }
        if let Some(zones) = self.zones.get().filter(|_| config.rate_limit.enabled) {
            router = router.wrap(Limiter::new(&config.rate_limit, zones));
        }
        self.policy.for_errors(router).state(config.clone())
    }

    /// What would become of `request` on its way to the route of `found`.
    pub(crate) fn obstacles(
        &self,
        config: &Config,
        request: &Request,
        found: &Explanation,
        tls_port: Option<u16>,
    ) -> Vec<String> {
        if !config.allowed_hosts.is_empty()
            && !AllowedHosts::new(&config.allowed_hosts).has(request)
        {
            return vec!["The host is not in allowed_hosts, so the client gets 400 instead".into()];
        }
        let policy = found
            .index()
            .map_or(&self.policy, |it| &self.routes[it].policy);
        let location = redirect_to(config, tls_port)
            .location(request)
            .and_then(Result::ok);
        match (
            location.filter(|_| policy.redirects && !found.is_built_in),
            policy.guards(),
        ) {
            (Some(location), _) => vec![format!(
                "https_redirect first sends the client to {location}"
            )],
            (None, guards) if guards.is_empty() || found.is_built_in => Vec::new(),
            (None, guards) => vec![format!("It is guarded by {}", guards.join(", "))],
        }
    }
}

fn redirect_to(config: &Config, tls_port: Option<u16>) -> HttpsRedirect {
    HttpsRedirect::new(config.https_port.or(tls_port).unwrap_or(443))
}

impl Prepared {
    /// Errors and warnings name their key from the route down.
    fn new(
        route: &config::Route,
        site: &Policy,
        warnings: &mut Vec<SetupError>,
    ) -> Result<Self, SetupError> {
        let mut policy = site.clone().under(route)?;
        let rewrite = route.rewrite.as_deref().map(|to| {
            redirect::filled_in(to, &route.path, "rewrite", warnings);
            Rewrite::new(to).map_err(|it| it.within("rewrite"))
        });
        let (rewrite, mut action) = (rewrite.transpose()?, Action::prepare(route, warnings)?);
        policy.compresses = policy.compresses && !action.takes_on_compression();
        Ok(Self {
            policy,
            rewrite,
            action,
        })
    }

    fn router(&self, route: &config::Route, redirect: HttpsRedirect) -> Router {
        let methods = route.methods.iter().filter_map(|name| name.parse().ok());
        let methods: Vec<Method> = methods.collect();
        let mut router = self
            .policy
            .around(self.action.router(methods, &route.path), redirect);
        router = self.rewrite.clone().into_iter().fold(router, Router::wrap);
        router = route
            .max_body_size
            .into_iter()
            .fold(router, Router::max_body_size);
        router = route.scheme.into_iter().fold(router, Router::scheme);
        match route.host {
            Some(_) => route.hosts().fold(Router::new(), |all, host| {
                all.merge(router.clone().host(host))
            }),
            None => router,
        }
    }
}
