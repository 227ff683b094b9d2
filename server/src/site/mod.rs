//! Joins the configured routes, the application's and the built-in ones into one router.

mod actions;
mod allowed_hosts;
mod echo;
mod headers;
mod rate_limit;
mod redirect;

use std::sync::OnceLock;

use http::Method;

use self::actions::Action;
use self::allowed_hosts::AllowedHosts;
use self::headers::AddHeaders;
use self::rate_limit::{Limiter, Zones};
use crate::config::{self, Config};
use crate::router::Router;
use crate::setup_error::SetupError;

/// What the settings' routes need that is made once, off the workers, and shared by all of them.
pub(crate) struct Site {
    /// One for each of `routes`.
    actions: Vec<Action>,
    /// Set when the site is first offered to the workers.
    zones: OnceLock<Zones>,
}

impl Site {
    /// May read files. A site that is prepared is not necessarily ever used.
    pub(crate) fn prepare(config: &Config, warnings: &mut Vec<String>) -> Result<Self, SetupError> {
        let actions = config.routes.iter().enumerate().map(|(index, route)| {
            let (key, mut doubts) = (format!("routes[{index}]"), Vec::new());
            let action = Action::prepare(route, &mut doubts);
            warnings.extend(doubts.into_iter().map(|it| it.within(&key).to_string()));
            action.map_err(|error| error.within(&key))
        });
        Ok(Self {
            actions: actions.collect::<Result<_, _>>()?,
            zones: OnceLock::new(),
        })
    }

    /// Takes over what must survive a reload. Called before the workers build their routers.
    pub(crate) fn succeed(&self, config: &Config, previous: Option<&Self>) {
        let previous = previous.and_then(|site| site.zones.get().cloned());
        let zones = Zones::new(&config.rate_limit, &previous.unwrap_or_default());
        let _ = self.zones.set(zones);
    }

    /// One worker's router. The application's middleware covers its own routes and the 404s.
    /// Handlers find the settings with `request.state::<Config>()`.
    pub(crate) fn router(&self, config: &Config, app: Router, built_in: Router) -> Router {
        let mut router = Router::new().nest("", app).merge(built_in);
        for (index, (route, action)) in config.routes.iter().zip(&self.actions).enumerate() {
            router =
                router.merge(configured(route, action).with_key(&format!("routes[{index}].path")));
        }
        if !config.allowed_hosts.is_empty() {
            router = router.wrap(AllowedHosts::new(&config.allowed_hosts));
        }
        if let Some(zones) = self.zones.get().filter(|_| config.rate_limit.enabled) {
            router = router.wrap(Limiter::new(&config.rate_limit, zones));
        }
        router.state(config.clone())
    }
}

fn configured(route: &config::Route, action: &Action) -> Router {
    let methods = route.methods.iter().filter_map(|name| name.parse().ok());
    let methods: Vec<Method> = methods.collect();
    let mut router = action.router(methods, &route.path);
    if let Some(host) = &route.host {
        router = router.host(host);
    }
    if let Some(bytes) = route.max_body_size {
        router = router.max_body_size(bytes);
    }
    if !route.headers.is_empty() {
        router = router.wrap(AddHeaders::new(&route.headers));
    }
    router
}
