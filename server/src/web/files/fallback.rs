//! The page of a single-page app, which answers for the paths that its scripts handle.

use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::load::Found;
use super::{Settings, cache, path, respond};
use crate::http::{IntoResponse, Request, Response, Result};
use crate::throttle::Throttle;

/// The answer to a request for `target`, which names no file.
pub(super) async fn answer(
    settings: &Arc<Settings>,
    page: &str,
    request: &Request,
    target: &str,
) -> Result<Response> {
    let mut response = match wants_page(request, target) {
        true => match &*cache::lookup(settings, page).await? {
            Found::Resource(resource) => respond::respond(request, resource).await,
            _ => {
                report_missing(settings, page);
                path::not_found().into_response()
            }
        },
        false => path::not_found().into_response(),
    };
    let headers = response.headers_mut();
    headers.push(b"Vary", b"Accept, Sec-Fetch-Dest");
    Ok(response)
}

/// Whether the request is a navigation, and not one for a script, an image or data.
fn wants_page(request: &Request, target: &str) -> bool {
    match request.header("sec-fetch-dest") {
        Some("document" | "iframe" | "frame") => return true,
        // What a script fetches, or a service worker passes on, may be either.
        Some("empty") | None => {}
        Some(_) => return false,
    }
    let accepts = |media_type: &str| {
        let mut ranges = request
            .headers()
            .get_all("accept")
            .flat_map(|it| it.split(','));
        ranges.any(|range| range.split(';').next().map(str::trim) == Some(media_type))
    };
    if accepts("text/html") {
        return true;
    }
    // Link previews, monitors and curl do not say what they want, so the path has to.
    let is_undecided = accepts("*/*") || !request.headers().contains("accept");
    let path = percent_decode_str(target).decode_utf8_lossy();
    let has_extension = path.rsplit('/').next().is_some_and(|it| it.contains('.'));
    let is_hidden = path.split('/').any(|it| it.starts_with('.'));
    is_undecided && !has_extension && !is_hidden
}

/// The page names the current assets, so it is checked each time however long they may be kept.
pub(super) fn cache_control(of_assets: Option<&str>) -> &str {
    let has = |word: &str| of_assets.is_some_and(|it| it.to_ascii_lowercase().contains(word));
    if has("no-store") {
        "no-store"
    } else if has("private") {
        "private, no-cache"
    } else {
        "no-cache"
    }
}

#[cold]
fn report_missing(settings: &Settings, page: &str) {
    thread_local!(static THROTTLE: Throttle = Throttle::default());
    if THROTTLE.with(Throttle::admit).is_some() {
        let root = settings.root.display();
        tracing::warn!("the fallback {page} is not a readable file in {root}, so pages get 404");
    }
}
