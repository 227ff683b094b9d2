//! A router, checked and compiled for dispatch.

use std::rc::Rc;

use http::{Method, StatusCode};
use reactor_protocol::http1::Span;

use super::audience::Audience;
use super::handler::{Chain, Endpoint, Next};
use super::pattern::{self, Pattern, Segment};
use super::tree::Node;
use super::{Reply, Role, Route, Router, errors};
use crate::http::{Error, IntoResponse, Request, Response, RouteInfo, spelling};

/// An invalid pattern, or a conflict.
#[derive(Debug)]
pub(crate) struct RouteError {
    /// The config key of the route, unless the application made it.
    pub(crate) key: Option<String>,
    pub(crate) message: String,
}

pub(crate) struct Table {
    pub(super) routes: Node<Entry>,
    fallbacks: Node<Entry>,
    max_body_size: u64,
    /// Patterns that are valid, and probably not what was meant.
    doubts: Vec<RouteError>,
}

/// The entries of one list are sorted so that the first to fit a request is the best.
pub(super) struct Entry {
    pub(super) role: Role,
    methods: Vec<Method>,
    pub(super) audience: Audience,
    max_body_size: Option<u64>,
    /// False for a fallback that only answers 404.
    pub(super) has_handler: bool,
    chain: Rc<Chain>,
    pub(super) info: Rc<RouteInfo>,
    pub(super) key: Option<String>,
}

impl Table {
    /// `max_body_size` holds for routes without their own; 0 means no limit.
    pub(crate) fn compile(router: Router, max_body_size: u64) -> Result<Self, RouteError> {
        let mut table = Self {
            routes: Node::default(),
            fallbacks: Node::default(),
            max_body_size,
            doubts: Vec::new(),
        };
        let not_found = Endpoint::new(|_| async { not_found() });
        let standalone =
            Some(Rc::from(&router.standalone[..])).filter(|it: &Rc<[_]>| !it.is_empty());
        for mut route in router.flatten(true) {
            let is_shared = route.role != Role::BuiltIn && route.endpoint.is_some();
            if is_shared && route.scope.audience.host.is_none() {
                route.scope.audience.except.clone_from(&standalone);
            }
            let about = |cause| RouteError {
                message: format!("route {:?}: {cause}", route.pattern),
                key: route.key.clone(),
            };
            table.add(&route, &not_found).map_err(about)?;
            if let Some(ours) = pattern::respelt(&route.pattern) {
                let advice =
                    format!("it matches only that very text; for a parameter, write {ours:?}");
                table.doubts.push(about(advice));
            }
        }
        Ok(table)
    }

    /// The warnings about the config's routes, or about the application's.
    pub(crate) fn doubts(&self, are_configured: bool) -> Vec<String> {
        let chosen = self
            .doubts
            .iter()
            .filter(|it| it.key.is_some() == are_configured);
        let key = |doubt: &RouteError| doubt.key.as_ref().map(|key| format!("{key}: "));
        let mut lines = Vec::from_iter(chosen.map(|it| key(it).unwrap_or_default() + &it.message));
        // A route with several hosts is several entries.
        lines.dedup();
        lines
    }

    fn add(&mut self, route: &Route, not_found: &Endpoint) -> Result<(), String> {
        let mut pattern = Pattern::parse(&route.pattern)?;
        let list = if route.role == Role::Fallback {
            if route.pattern == "/" {
                pattern.segments.clear();
            }
            pattern.segments.push(Segment::CatchAll);
            self.fallbacks.entry(&pattern.segments)?
        } else {
            self.routes.entry(&pattern.segments)?
        };
        let has_catch_all = pattern.segments.last() == Some(&Segment::CatchAll);
        let entry = Entry {
            role: route.role,
            methods: route.methods.clone(),
            audience: route.scope.audience.clone(),
            key: route.key.clone(),
            max_body_size: route.scope.max_body_size,
            has_handler: route.endpoint.is_some(),
            chain: Rc::new(Chain {
                layers: route.scope.layers.clone(),
                endpoint: route.endpoint.as_ref().unwrap_or(not_found).clone(),
            }),
            info: Rc::new(RouteInfo {
                pattern: route.pattern.as_str().into(),
                is_fallback: route.role == Role::Fallback,
                param_names: pattern.names,
                has_catch_all,
                depth: pattern.segments.len() - usize::from(has_catch_all),
                states: route.scope.states.clone(),
            }),
        };
        if let Some(other) = list.iter().find(|other| entry.conflicts_with(other)) {
            let other = &other.info.pattern;
            return Err(format!("it conflicts with the earlier route {other:?}"));
        }
        let index = list.partition_point(|other| other.rank() <= entry.rank());
        list.insert(index, entry);
        Ok(())
    }

    /// Chooses the route, and starts its middleware and handler.
    #[inline]
    pub(crate) fn dispatch(&self, mut request: Request) -> Reply {
        if !request.path().starts_with('/') {
            // `OPTIONS *` asks about the server, not about any route (RFC 9110 §9.3.7).
            return Reply::ready(Response::new(StatusCode::OK));
        }
        let is_plain = spelling::is_plain(request.path()) || self.tidy_for_files(&mut request);
        let mut params = std::mem::take(&mut request.0.params);
        let Some((entry, mut refusal)) = self.find(&request, request.path(), &mut params) else {
            return Reply::ready(not_found().into_response());
        };
        if !is_plain && refusal.is_none() {
            refusal = self.check_readings(&mut request, entry).err();
        }
        if let Some(endings @ [_, ..]) = entry.chain.endpoint.file_endings.as_deref() {
            request.0.is_ending_taken = self.is_ending_taken(&request, entry, endings);
        }
        let parts = &mut *request.0;
        parts.params = params;
        parts.route = Some(entry.info.clone());
        let limit = entry.max_body_size.unwrap_or(self.max_body_size);
        if limit != 0 {
            parts.body_limit = Some(limit);
            if parts.body.length().is_some_and(|length| length > limit) {
                refusal = Some(Error::body_too_large(limit));
            }
        }
        Next::new(entry.chain.clone(), refusal).call(request)
    }

    /// The outermost router's answer to an error that belongs to no route.
    #[cold]
    pub(crate) fn answer(&self, error: Error) -> Response {
        let root = (self.fallbacks).search(b"/", 0, &mut Vec::new(), &mut |list: &[Entry]| {
            let entry = list
                .iter()
                .find(|it| it.audience.host.is_none() && it.audience.scheme.is_none());
            entry.map(|entry| entry.info.clone())
        });
        errors::answer(error, root.as_deref())
    }

    /// The route that the request would have with this `path`, and its 405 if that is due.
    #[inline]
    pub(super) fn find(
        &self,
        request: &Request,
        path: &str,
        params: &mut Vec<Span>,
    ) -> Option<(&Entry, Option<Error>)> {
        let (path, mut choose) = (path.as_bytes(), |list| {
            choose(list, request, request.method())
        });
        match self.routes.search(path, 0, params, &mut choose) {
            Some(entry) => Some((entry, None)),
            None => self.unmatched(request, path, params),
        }
    }

    /// Takes the empty and `.` segments out of the target if it then names a file, and says so.
    /// No other spelling finds a file, so there is nothing more to check.
    #[cold]
    pub(super) fn tidy_for_files(&self, request: &mut Request) -> bool {
        let path = spelling::tidy(request.path());
        let found = self.find(request, &path, &mut Vec::new());
        let names_file =
            matches!(found, Some((entry, None)) if entry.chain.endpoint.file_endings.is_some());
        if names_file {
            let target = path + &request.target()[request.path().len()..];
            request.0.set_target(&target);
        }
        names_file
    }

    /// Fails if the path could get to what another route guards by way of `entry`.
    #[cold]
    pub(super) fn check_readings(&self, request: &mut Request, entry: &Entry) -> Result<(), Error> {
        if !entry.has_handler {
            return Ok(());
        }
        let readings = spelling::readings(request.path()).ok_or_else(Error::ambiguous_path)?;
        for reading in &readings[1..] {
            let found = self.find(request, reading, &mut Vec::new());
            let rival = found.filter(|it| it.0.has_handler && !std::ptr::eq(it.0, entry));
            let Some((rival, _)) = rival else { continue };
            // A decoded catch-all is the same for both spellings. One segment may well be a name
            // with a slash in it, so there only a handler that passes the path on has to refuse.
            if entry.info.has_catch_all || !entry.chain.covers(&rival.chain) {
                return Err(Error::ambiguous_path());
            }
            request.0.is_disputed = true;
        }
        Ok(())
    }

    /// Whether the path, with one of `endings`, belongs to another route than `entry`.
    #[inline(never)]
    fn is_ending_taken(&self, request: &Request, entry: &Entry, endings: &[String]) -> bool {
        let is_taken = |path: &String| {
            let found = self.find(request, path, &mut Vec::new());
            found.is_some_and(|it| it.0.has_handler && !std::ptr::eq(it.0, entry))
        };
        endings
            .iter()
            .any(|ending| match request.path().to_owned() + ending {
                path if spelling::is_plain(&path) => is_taken(&path),
                path => spelling::readings(&path).is_none_or(|all| all.iter().any(is_taken)),
            })
    }

    /// A 405 in the middleware of the best route for the path, or else the nearest fallback.
    #[cold]
    fn unmatched(
        &self,
        request: &Request,
        path: &[u8],
        params: &mut Vec<Span>,
    ) -> Option<(&Entry, Option<Error>)> {
        let mut first = |list| for_host(list, request).next();
        // A CORS preflight is for the route of the method that it names.
        let asked = (request.header("access-control-request-method"))
            .filter(|_| request.method() == Method::OPTIONS)
            .and_then(|name| name.parse().ok());
        let meant = asked.and_then(|method| {
            (self.routes).search(path, 0, params, &mut |list| choose(list, request, &method))
        });
        let Some(entry) = meant.or_else(|| self.routes.search(path, 0, params, &mut first)) else {
            return Some((self.fallbacks.search(path, 0, params, &mut first)?, None));
        };
        let mut allowed = Vec::new();
        self.routes.search(path, 0, &mut Vec::new(), &mut |list| {
            let methods = for_host(list, request).flat_map(|entry| &entry.methods);
            allowed.extend(methods.map(Method::as_str));
            None::<()>
        });
        if allowed.contains(&"GET") {
            allowed.push("HEAD");
        }
        allowed.sort_unstable();
        allowed.dedup();
        let allowed = allowed.join(", ");
        let message = format!("method not allowed; this path takes {allowed}");
        let response = Error::new(StatusCode::METHOD_NOT_ALLOWED, message).into_response();
        let refusal = Error::from_response(response.with_header("Allow", allowed));
        Some((entry, Some(refusal)))
    }
}

#[inline]
fn choose<'t>(list: &'t [Entry], request: &Request, method: &Method) -> Option<&'t Entry> {
    for_host(list, request).find(|entry| entry.takes(method))
}

#[inline]
fn for_host<'t>(list: &'t [Entry], request: &Request) -> impl Iterator<Item = &'t Entry> {
    list.iter().filter(|entry| entry.audience.has(request))
}

fn not_found() -> Error {
    Error::new(StatusCode::NOT_FOUND, "not found")
}

impl Entry {
    #[inline]
    pub(super) fn takes(&self, method: &Method) -> bool {
        self.methods.is_empty()
            || self.methods.contains(method)
            || (method == Method::HEAD && self.methods.contains(&Method::GET))
    }

    /// Named hosts come before any host, a scheme before either, HEAD before the GET that would stand in for it, and named
    /// methods before any method.
    fn rank(&self) -> impl Ord {
        let lacks_head = !self.methods.contains(&Method::HEAD);
        (
            self.audience.rank(),
            self.role,
            self.methods.is_empty(),
            lacks_head,
        )
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let both_any = self.methods.is_empty() && other.methods.is_empty();
        (self.role, other.role) == (Role::Ordinary, Role::Ordinary)
            && self.audience.rank() == other.audience.rank()
            && (both_any || self.methods.iter().any(|m| other.methods.contains(m)))
    }
}
