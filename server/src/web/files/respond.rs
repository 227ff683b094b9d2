//! Makes the response for a file that has been found.

use http::{Method, StatusCode};
use reactor_protocol::range::{self, Selection};

use super::load::{Resource, Variant};
use super::multipart::{self, content_range};
use crate::http::{Error, IntoResponse, Request, Response};
use crate::web::header::conditional::{self, Precondition, Validators};
use crate::web::header::negotiate;

#[inline]
pub(super) async fn respond(request: &Request, resource: &Resource) -> Response {
    let mut variant = choose(request, resource);
    // Who asks for a range means one of the file as it is on disk.
    if let Some(on_demand) = &resource.on_demand
        && variant.coding.is_none()
        && !request.headers().contains("range")
    {
        variant = on_demand.variant(request, variant).await.unwrap_or(variant);
    }
    let current = Validators {
        etag: Some(&variant.etag),
        last_modified: variant.modified,
    };
    let mut ranges = request.headers().values("range");
    let mut response = match conditional::evaluate(request.method(), request.headers(), current) {
        Precondition::Failed(header) => conditional::failure(header).into_response(),
        Precondition::NotModified => not_modified(variant),
        // RFC 9110 §14.2: only GET has ranges.
        Precondition::Proceed if request.method() == Method::GET => match ranges.next() {
            Some(value) if ranges.next().is_none() => partial(variant, value),
            _ => whole(variant),
        },
        _ => whole(variant),
    };
    if resource.is_page {
        response.forbid_lifetime();
    }
    response
}

/// A client that accepts no coding at all gets the plain file (RFC 9110 §12.1).
#[inline]
fn choose<'r>(request: &Request, resource: &'r Resource) -> &'r Variant {
    let compressed = &resource.compressed;
    if compressed.is_empty() {
        return &resource.plain;
    }
    let mut offers = ["identity"; 4];
    for (offer, coding) in offers
        .iter_mut()
        .zip(compressed.iter().flat_map(|it| it.coding))
    {
        *offer = coding;
    }
    let best = negotiate::encoding(request.headers(), &offers[..=compressed.len()]);
    let chosen = compressed.iter().find(|variant| variant.coding == best);
    chosen.unwrap_or(&resource.plain)
}

#[inline]
fn whole(variant: &Variant) -> Response {
    match variant.content.len() {
        0 => head(StatusCode::OK, variant).with_header("Content-Length", "0"),
        len => head(StatusCode::OK, variant).with_body(variant.content.body(0..len)),
    }
}

/// RFC 9110 §15.4.5: the fields that update a cache, without those that describe the content.
fn not_modified(variant: &Variant) -> Response {
    let mut response = head(StatusCode::NOT_MODIFIED, variant);
    let headers = response.headers_mut();
    headers.retain(|name, _| !name.starts_with(b"Content-"));
    response
}

fn partial(variant: &Variant, value: &[u8]) -> Response {
    let len = variant.content.len();
    match range::select(value, len) {
        Selection::Parts(parts) if parts.len() == 1 => head(StatusCode::PARTIAL_CONTENT, variant)
            .with_header("Content-Range", content_range(&parts[0], len))
            .with_body(variant.content.body(parts[0].clone())),
        // On a multipart body, Content-Encoding would claim that the boundaries are encoded too.
        Selection::Parts(parts) if variant.coding.is_none() => {
            let (content_type, body) = multipart::byteranges(variant, parts);
            head(StatusCode::PARTIAL_CONTENT, variant)
                .with_header("Content-Type", content_type)
                .with_body(body)
        }
        Selection::Parts(_) | Selection::Whole => whole(variant),
        Selection::Unsatisfiable => {
            let message = format!("no range lies within the file's {len} bytes");
            Error::new(StatusCode::RANGE_NOT_SATISFIABLE, message)
                .into_response()
                .with_header("Content-Range", format!("bytes */{len}"))
        }
    }
}

#[inline]
fn head(status: StatusCode, variant: &Variant) -> Response {
    let mut response = Response::new(status);
    let headers = response.headers_mut();
    for (name, value) in variant.headers.raw() {
        headers.push(name, value);
    }
    response
}
