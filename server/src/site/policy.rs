//! The middleware that the settings ask for: the site's, or a route's over the site's.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::AltSvc;
use crate::config::{self, Cidr, Config, Route};
use crate::router::Router;
use crate::setup_error::SetupError;
use crate::web::auth::ForwardAuth;
#[cfg(feature = "htpasswd")]
use crate::web::auth::{Guard, UsersFile};
use crate::web::error_pages::ErrorPages;
use crate::web::middleware::{AddressFilter, Cors, HttpsRedirect, SetHeaders};

/// With its files read in. It is made once, and shared by the workers.
#[derive(Clone, Default)]
pub(super) struct Policy {
    pub(super) compresses: bool,
    pub(super) redirects: bool,
    headers: SetHeaders,
    alt_svc: Option<AltSvc>,
    pages: ErrorPages,
    allow: Option<Vec<Cidr>>,
    deny: Vec<Cidr>,
    cors: Option<config::Cors>,
    /// With the realm.
    #[cfg(feature = "htpasswd")]
    users: Option<(UsersFile, String)>,
    forward: Option<ForwardAuth>,
}

impl Policy {
    pub(super) fn of_site(config: &Config) -> Result<Self, SetupError> {
        let as_a_route = Route {
            compression: Some(config.compression),
            https_redirect: Some(config.https_redirect),
            headers: config.headers.clone(),
            remove_headers: config.remove_headers.clone(),
            error_pages: config.error_pages.clone(),
            allow: config.allow.clone(),
            deny: Some(config.deny.clone()),
            cors: config.cors.clone(),
            basic_auth: config.basic_auth.clone(),
            forward_auth: config.forward_auth.clone(),
            ..Route::default()
        };
        Self {
            alt_svc: AltSvc::of(config),
            ..Self::default()
        }
        .under(&as_a_route)
    }

    /// This one, with what `route` says in its place. Errors name their key from the route down.
    pub(super) fn under(mut self, route: &Route) -> Result<Self, SetupError> {
        self.compresses = route.compression.unwrap_or(self.compresses);
        self.redirects = route.https_redirect.unwrap_or(self.redirects);
        self.headers = route
            .remove_headers
            .iter()
            .fold(self.headers, |all, it| all.remove(it));
        self.headers = route
            .headers
            .iter()
            .fold(self.headers, |all, it| all.set(it.0, it.1));
        self.pages = add_pages(self.pages, &route.error_pages)?;
        self.allow = route.allow.clone().or(self.allow);
        self.deny = route.deny.clone().unwrap_or(self.deny);
        self.cors = route.cors.clone().or(self.cors).filter(|it| it.enabled);
        #[cfg(feature = "htpasswd")]
        if let Some(auth) = &route.basic_auth {
            let users = auth
                .enabled
                .then(|| UsersFile::read(&auth.users_file))
                .transpose();
            self.users = users
                .map_err(|it| it.within("basic_auth.users_file"))?
                .map(|it| (it, auth.realm.clone()));
        }
        if let Some(auth) = &route.forward_auth {
            self.forward = auth.enabled.then(|| forward_auth(auth)).transpose()?;
        }
        Ok(self)
    }

    /// For a probe, which cannot log in.
    pub(super) fn without_logins(self) -> Self {
        Self {
            #[cfg(feature = "htpasswd")]
            users: None,
            forward: None,
            ..self
        }
    }

    /// What a request must get past, in order.
    pub(super) fn guards(&self) -> Vec<&'static str> {
        let all = [
            (self.allow.is_some(), "allow"),
            (!self.deny.is_empty(), "deny"),
            #[cfg(feature = "htpasswd")]
            (self.users.is_some(), "basic_auth"),
            (self.forward.is_some(), "forward_auth"),
        ];
        all.into_iter().filter(|it| it.0).map(|it| it.1).collect()
    }

    /// Gives errors their pages and headers, wherever they arise.
    pub(super) fn for_errors(&self, mut router: Router) -> Router {
        if !self.pages.is_empty() {
            router = router.error_pages(self.pages.clone());
        }
        if !self.headers.is_empty() {
            let headers = self.headers.clone();
            router = router.finish_errors(move |response| _ = headers.apply(response));
        }
        router
    }

    /// Wraps `router` in all of it. What is off adds nothing.
    pub(super) fn around(&self, mut router: Router, redirect: HttpsRedirect) -> Router {
        if !self.headers.is_empty() {
            router = router.wrap(self.headers.clone());
        }
        router = self.alt_svc.into_iter().fold(router, Router::wrap);
        #[cfg(feature = "compression")]
        if self.compresses {
            router = router.wrap(crate::web::middleware::Compression::new());
        }
        // Before any password is asked for in the clear.
        if self.redirects {
            router = router.wrap(redirect);
        }
        if self.allow.is_some() || !self.deny.is_empty() {
            let filter = AddressFilter::new().deny(self.deny.iter().copied());
            router = router.wrap(
                self.allow
                    .clone()
                    .into_iter()
                    .fold(filter, AddressFilter::allow),
            );
        }
        // A preflight has no credentials.
        if let Some(settings) = &self.cors {
            router = router.wrap(cors(settings));
        }
        #[cfg(feature = "htpasswd")]
        if let Some((users, realm)) = &self.users {
            router = router.wrap(Guard::users_file(users.clone()).realm(realm));
        }
        self.for_errors(self.forward.clone().into_iter().fold(router, Router::wrap))
    }
}

fn add_pages(
    mut pages: ErrorPages,
    files: &BTreeMap<String, PathBuf>,
) -> Result<ErrorPages, SetupError> {
    // A class such as 4xx sorts after its statuses, and must be added before them.
    for (name, file) in files.iter().rev() {
        let [least, most] = ["0", "9"].map(|digit| name.replace('x', digit).parse().unwrap_or(0));
        pages = pages
            .page(least..=most, file)
            .map_err(|it| it.within(&format!("error_pages.{name}")))?;
    }
    Ok(pages)
}

fn forward_auth(settings: &config::ForwardAuth) -> Result<ForwardAuth, SetupError> {
    let mut auth = (ForwardAuth::new(&settings.url).map_err(|it| it.within("forward_auth.url"))?)
        .copy_headers(&settings.copy_headers)
        .timeout(Duration::from_secs(settings.timeout_sec));
    if let Some(path) = &settings.ca_file {
        auth = auth
            .ca_file(path)
            .map_err(|it| it.within("forward_auth.ca_file"))?;
    }
    Ok(settings
        .sign_in
        .iter()
        .fold(auth, |auth, page| auth.sign_in(page)))
}

fn cors(settings: &config::Cors) -> Cors {
    let mut cors = Cors::new(&settings.origins)
        .expose(&settings.expose)
        .max_age(Duration::from_secs(settings.max_age_sec));
    if let Some(methods) = &settings.methods {
        cors = cors.methods(methods.iter().filter_map(|it| it.parse().ok()));
    }
    if let Some(headers) = &settings.headers {
        cors = cors.headers(headers);
    }
    if settings.credentials {
        cors.credentials()
    } else {
        cors
    }
}
