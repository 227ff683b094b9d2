//! Protection from cross-site request forgery.

use std::cell::Cell;
use std::rc::Rc;

use http::{Method, StatusCode};

use super::canonical_origin;
use crate::http::{Error, Request, Response, Result};
use crate::router::{Middleware, Next};
use crate::web::header::{Cookie, negotiate};
use crate::web::input::content::Format;
use crate::web::secret;

const SECRET_BYTES: usize = 32;

type Secret = [u8; SECRET_BYTES];

/// Answers 403 to a request that may change something, unless it comes from this site's own page.
///
/// ```no_run
/// use reactor_server::{Request, Response, Result, Router, middleware::Csrf};
///
/// async fn page(request: Request) -> Result<Response> {
///     let token = request.csrf_token()?;
///     Ok(Response::html(format!(
///         "<form method=post><button name=_csrf value={token}>Go</button></form>"
///     )))
/// }
///
/// let router = Router::new().wrap(Csrf::new()).get("/", page).post("/", |_| async { "done" });
/// ```
///
/// Every method but GET, HEAD, OPTIONS and TRACE must pass two checks. The browser must not say, by
/// Sec-Fetch-Site or Origin, that another origin is behind it. And the form's `_csrf` field or the
/// `X-CSRF-Token` header must have a token that matches a cookie. Nothing is stored on the server,
/// so showing a login page makes no session.
///
/// Without HTTPS, a page that has `Referrer-Policy: no-referrer` hides its origin, and is refused.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Csrf {
    trusted: Vec<String>,
}

/// What the middleware leaves on a request.
struct Slot {
    secret: Cell<Option<Secret>>,
    is_used: Cell<bool>,
}

impl Csrf {
    /// Trusts no other origin.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also takes requests from pages on `origin`, such as `https://admin.example.com`. They need
    /// the token too.
    pub fn trust(mut self, origin: &str) -> Self {
        self.trusted.push(canonical_origin(origin));
        self
    }

    /// This is what stops a sibling subdomain, which can plant a cookie whose secret it knows.
    fn check_origin(&self, request: &Request) -> Result<()> {
        let origin = request.header("origin").map(canonical_origin);
        let is_ours = match (request.header("sec-fetch-site"), &origin) {
            (_, Some(origin)) if self.trusted.contains(origin) => true,
            (Some(site), _) => matches!(site, "same-origin" | "none"),
            // `Referrer-Policy: no-referrer` makes any page send null, ours included. The token can
            // decide only on HTTPS, where no other host can set the cookie.
            (None, Some(origin)) if origin == "null" => request.scheme() == "https",
            (None, Some(origin)) => {
                // A proxy that is not in `trusted_proxies` hides that the scheme is https.
                let authority = request.authority().unwrap_or_default();
                let own = |scheme| canonical_origin(&format!("{scheme}://{authority}"));
                *origin == own("https") || *origin == own(request.scheme())
            }
            (None, None) => true,
        };
        if is_ours {
            Ok(())
        } else {
            Err(forbidden("the request comes from another origin"))
        }
    }
}

impl Middleware for Csrf {
    async fn handle(&self, mut request: Request, next: Next) -> Result<Response> {
        // The prefix keeps other hosts from setting the cookie, but needs HTTPS.
        let name = if request.scheme() == "https" {
            "__Host-csrf"
        } else {
            "csrf"
        };
        let sent = request
            .cookie(name)
            .ok()
            .flatten()
            .and_then(|text| secret::decode(&text));
        if !matches!(
            *request.method(),
            Method::GET | Method::HEAD | Method::OPTIONS | Method::TRACE
        ) {
            self.check_origin(&request)?;
            let secret =
                sent.ok_or_else(|| forbidden("the CSRF cookie is missing; reload the page"))?;
            Box::pin(check_token(&mut request, &secret)).await?;
        }
        let slot = Rc::new(Slot {
            secret: Cell::new(sent),
            is_used: Cell::new(false),
        });
        request.insert_extension(slot.clone());
        let mut response = next.run(request).await;
        if slot.is_used.get() {
            negotiate::vary(response.headers_mut(), "Cookie");
            if !response.headers().contains("cache-control") {
                response = response.with_header("Cache-Control", "private");
            }
        }
        match slot.secret.get().filter(|_| sent.is_none()) {
            Some(new) => response.with_cookie(Cookie::new(name, secret::encode(&new))),
            None => Ok(response),
        }
    }
}

impl Request {
    /// A token for the `_csrf` field or the `X-CSRF-Token` header. It needs no escaping. The route
    /// must be inside [`Csrf`].
    ///
    /// Each is masked anew, so that the size of a compressed page gives nothing away, and all stay
    /// valid for as long as the browser keeps its cookie.
    pub fn csrf_token(&self) -> Result<String> {
        let slot = self.extension::<Rc<Slot>>();
        let slot = slot.ok_or_else(|| Error::internal("the route is not inside Csrf"))?;
        let secret = slot.secret.get().map_or_else(secret::random, Ok)?;
        slot.secret.set(Some(secret));
        slot.is_used.set(true);
        let mask: Secret = secret::random()?;
        Ok(secret::encode(&[mask, xor(&mask, &secret)].concat()))
    }
}

async fn check_token(request: &mut Request, secret: &Secret) -> Result<()> {
    let token = match (request.header("x-csrf-token"), request.format()) {
        (Some(token), _) => Some(token.to_owned()),
        (None, Format::UrlEncoded | Format::Multipart) => request
            .form_data()
            .await?
            .fields()
            .get("_csrf")
            .map(String::from),
        _ => None,
    };
    let token =
        token.ok_or_else(|| forbidden("the CSRF token is missing from _csrf and X-CSRF-Token"))?;
    let unmasked = secret::decode::<{ 2 * SECRET_BYTES }>(&token)
        .map(|token| xor(&token[..SECRET_BYTES], &token[SECRET_BYTES..]));
    match unmasked.is_some_and(|unmasked| secret::secrets_match(unmasked, secret)) {
        true => Ok(()),
        false => Err(forbidden("the CSRF token is wrong; reload the page")),
    }
}

fn xor(a: &[u8], b: &[u8]) -> Secret {
    std::array::from_fn(|index| a[index] ^ b[index])
}

fn forbidden(message: &'static str) -> Error {
    Error::new(StatusCode::FORBIDDEN, message)
}
