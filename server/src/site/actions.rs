//! What a configured route does.

use std::future::ready;

use bytes::Bytes;
use http::{Method, StatusCode};

use super::echo::echo;
use super::redirect::Redirect;
use crate::config::{self, Echo, Respond};
use crate::http::Response;
use crate::router::{Handler, Router};
use crate::setup_error::SetupError;
use crate::web::files::Files;
use crate::web::proxy::Proxy;

/// A route's action, with whatever its workers share.
pub(super) enum Action {
    Respond(Respond),
    Redirect(Redirect),
    Echo(Echo),
    Files(Files),
    Proxy(Proxy),
}

impl Action {
    /// Errors and warnings name their key from the route down, such as `files.root`.
    pub(super) fn prepare(
        route: &config::Route,
        warnings: &mut Vec<SetupError>,
    ) -> Result<Self, SetupError> {
        if let Some(respond) = &route.respond {
            Ok(Self::Respond(respond.clone()))
        } else if let Some(redirect) = &route.redirect {
            Redirect::new(redirect, &route.path, warnings).map(Self::Redirect)
        } else if let Some(echo) = &route.echo {
            Ok(Self::Echo(echo.clone()))
        } else if let Some(files) = &route.files {
            let files = Files::configured(files).map_err(|error| error.within("files"))?;
            if files.lacks_fallback() {
                let message = "there is no such file under the root, so pages get 404";
                warnings.push(SetupError::at("files.fallback", message));
            }
            Ok(Self::Files(files))
        } else if let Some(proxy) = &route.proxy {
            let mut proxy = Proxy::configured(proxy).map_err(|error| error.within("proxy"))?;
            for (name, value) in &route.request_headers {
                let set = proxy.request_header(name, value.as_deref().unwrap_or_default());
                proxy = set.map_err(|error| error.within("request_headers"))?;
            }
            Ok(Self::Proxy(proxy))
        } else {
            Err(SetupError::new("the route has no action"))
        }
    }

    /// Has the action compress by itself, if it can do so better than middleware.
    pub(super) fn takes_on_compression(&mut self) -> bool {
        #[cfg(feature = "compression")]
        if let Self::Files(files) = self {
            *files = files.clone().compress(true);
        }
        matches!(self, Self::Files(_))
    }

    /// One worker's route. No methods means any that the action can answer.
    pub(super) fn router(&self, methods: Vec<Method>, path: &str) -> Router {
        let router = Router::new();
        match self {
            Self::Respond(settings) => router.route(methods, path, respond(settings)),
            Self::Redirect(redirect) => router.route(methods, path, redirect.clone()),
            Self::Echo(settings) => router.route(methods, path, echo_or_default(settings)),
            Self::Files(files) if methods.is_empty() => router.get(path, files.clone()),
            Self::Files(files) => router.route(methods, path, files.clone()),
            Self::Proxy(proxy) => router.route(methods, path, proxy.clone()),
        }
    }
}

fn respond(settings: &Respond) -> impl Handler {
    let status = StatusCode::from_u16(settings.status).unwrap_or_default();
    // A copy for each worker, so that no reference count is shared between cores.
    let body = Bytes::from(settings.body.clone());
    let content_type = settings.content_type.clone();
    move |_| {
        let response = match &content_type {
            Some(content_type) => Response::typed(content_type, body.clone().into()),
            None if body.is_empty() => Response::new(status),
            None => Response::text(body.clone()),
        };
        ready(match body.is_empty() {
            true => response
                .with_status(status)
                .with_header("Content-Length", "0"),
            false => response.with_status(status),
        })
    }
}

fn echo_or_default(settings: &Echo) -> impl Handler {
    let default_body = Bytes::from(settings.default_body.clone());
    move |request| {
        let default_body = default_body.clone();
        async move {
            let response = echo(request).await?;
            Ok(match response.body().length() {
                Some(0) => response.with_body(default_body),
                _ => response,
            })
        }
    }
}
