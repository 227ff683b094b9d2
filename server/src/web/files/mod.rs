//! Static files.
//!
//! Whatever may wait for the disk ([`load`], by way of [`confine`]) runs on the blocking pool, and
//! [`quick`] does on the worker what cannot. The worker keeps the results in its [`cache`], and makes responses from them in [`respond`].

mod cache;
#[cfg(feature = "compression")]
mod compress;
mod confine;
mod fallback;
mod listing;
mod load;
pub(crate) mod media_type;
mod multipart;
mod path;
mod quick;
mod respond;
mod siblings;
mod version;

/// Without the feature, no file has compressed forms made of it.
#[cfg(not(feature = "compression"))]
mod compress {
    use super::load::Variant;

    pub(super) enum OnDemand {}

    impl OnDemand {
        pub(super) fn of(
            _: &super::Settings,
            _: &str,
            _: &Variant,
            _: Option<(super::version::Stamp, bool)>,
        ) -> Option<Self> {
            None
        }

        pub(super) async fn variant(
            &self,
            _: &crate::http::Request,
            _: &Variant,
        ) -> Option<&Variant> {
            match *self {}
        }
    }
}

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{Method, StatusCode};

use self::load::Found;
use crate::config;
use crate::http::{Error, IntoResponse, Request, Response, Result};
use crate::router::Handler;
use crate::setup_error::SetupError;

/// Serves the files of a folder.
///
/// ```no_run
/// use reactor_server::{Files, Router};
///
/// let files = Files::new("public")?.cache_control("max-age=3600");
/// let router = Router::new().get("/static/*path", files);
/// # Ok::<(), reactor_server::SetupError>(())
/// ```
///
/// The route's catch-all names the file; on a route without one, the whole path does. Conditional
/// requests and ranges are answered. Nothing outside the root is reachable, not even by a symbolic
/// link, and names that begin with a dot are hidden, except `.well-known`. A change on disk shows
/// within a second.
///
/// Make one before the server starts, and give each worker a clone.
#[derive(Clone, Debug)]
#[must_use]
pub struct Files(Arc<Settings>);

#[derive(Clone, Debug)]
struct Settings {
    /// Tells these settings' entries from others' in a worker's cache.
    id: u64,
    root: PathBuf,
    device: Arc<quick::LocalDevice>,
    index: Vec<String>,
    /// In the form that a request would have it.
    fallback: Option<String>,
    listing: bool,
    precompressed: bool,
    cache_control: Option<String>,
    /// The name in the root of the one file that answers every request.
    single: Option<Vec<u8>>,
    /// Each with its dot.
    extensions: Vec<String>,
    media_types: Vec<(String, String)>,
    charset: String,
    is_confined: bool,
    #[cfg(feature = "compression")]
    compresses: bool,
}

impl Files {
    /// Serves `root`, which must be a folder now. If it is a symbolic link, it may be pointed
    /// elsewhere while the server runs.
    pub fn new(root: impl AsRef<Path>) -> Result<Self, SetupError> {
        let root = root.as_ref();
        let unusable = |error| SetupError::new(format!("cannot serve {}: {error}", root.display()));
        // A daemon leaves its working directory.
        let root = std::path::absolute(root).map_err(unusable)?;
        confine::Folder::root(&root, true).map_err(unusable)?;
        let defaults = config::Files::default();
        Ok(Self(Arc::new(Settings {
            id: next_id(),
            root,
            device: Arc::default(),
            index: defaults.index,
            fallback: None,
            listing: defaults.listing,
            precompressed: defaults.precompressed,
            cache_control: None,
            single: None,
            extensions: Vec::new(),
            media_types: Vec::new(),
            charset: defaults.charset,
            is_confined: true,
            #[cfg(feature = "compression")]
            compresses: false,
        })))
    }

    /// Answers every request with this one file, which must be there now. It may be a link.
    pub fn single(file: impl AsRef<Path>) -> Result<Self, SetupError> {
        let unusable = |cause: &dyn std::fmt::Display| {
            SetupError::new(format!("cannot serve {}: {cause}", file.as_ref().display()))
        };
        let path = std::path::absolute(&file).map_err(|it| unusable(&it))?;
        let is_file = path.metadata().map_err(|it| unusable(&it))?.is_file();
        let parts = path.parent().zip(path.file_name()).filter(|_| is_file);
        let (folder, name) = parts.ok_or_else(|| unusable(&"it is not a regular file"))?;
        let files = Self::new(folder)?.follow_outside_links(true);
        Ok(files.change(|settings| settings.single = Some(name.as_encoded_bytes().into())))
    }

    /// Endings that are tried, in order, for a path that names no file: with `html`, `/about` finds
    /// `about.html`, unless `/about.html` belongs to another route.
    pub fn extensions(self, endings: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let dotted = endings
            .into_iter()
            .map(|it| format!(".{}", it.as_ref().trim_start_matches('.').replace('/', "")));
        self.change(|settings| settings.extensions = dotted.collect())
    }

    /// The Content-Type of files with this ending.
    pub fn media_type(self, ending: &str, media_type: &str) -> Self {
        self.change(|settings| {
            settings
                .media_types
                .push((ending.trim_start_matches('.').into(), media_type.into()))
        })
    }

    /// The charset that is named for text. The default is `utf-8`, and an empty one names none.
    pub fn charset(self, name: &str) -> Self {
        self.change(|settings| settings.charset = name.into())
    }

    /// Whether symbolic links may lead out of the root. Whoever can write in it can then publish any
    /// file that the server can read.
    pub fn follow_outside_links(self, enabled: bool) -> Self {
        self.change(|settings| settings.is_confined = !enabled)
    }

    /// Whether text of 256 bytes to 32 MiB is compressed for clients that accept it. Each file is
    /// compressed once for the process, off the worker. Needs the feature `compression`.
    #[cfg(feature = "compression")]
    pub fn compress(self, enabled: bool) -> Self {
        self.change(|settings| settings.compresses = enabled)
    }

    /// The file names tried, in order, when a folder is asked for. The default is `index.html`.
    pub fn index(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.change(|settings| settings.index = names.into_iter().map(Into::into).collect())
    }

    /// The page under the root that answers navigations to paths that name no file, as single-page
    /// apps need. A missing script or image still gets 404. The page is sent with
    /// `Cache-Control: no-cache`, whatever the other files have.
    pub fn fallback(self, file: &str) -> Self {
        let target = path::encode(file.trim_start_matches('/').as_bytes()).to_string();
        self.change(|settings| settings.fallback = Some(target))
    }

    /// Whether a folder without an index file is listed. By default it is not found.
    pub fn listing(self, enabled: bool) -> Self {
        self.change(|settings| settings.listing = enabled)
    }

    /// Whether a `.br`, `.zst` or `.gz` file beside the one asked for is sent to clients that
    /// accept it. By default it is.
    pub fn precompressed(self, enabled: bool) -> Self {
        self.change(|settings| settings.precompressed = enabled)
    }

    /// The value of the Cache-Control header. By default there is none.
    pub fn cache_control(self, value: &str) -> Self {
        self.change(|settings| settings.cache_control = Some(value.into()))
    }

    /// Errors name their key within `files`.
    pub(crate) fn configured(config: &config::Files) -> Result<Self, SetupError> {
        let files = match &config.file {
            Some(file) => Self::single(file).map_err(|error| error.within("file"))?,
            None => (Self::new(&config.root).map_err(|error| error.within("root"))?)
                .follow_outside_links(config.follow_outside_links),
        };
        let mut files = (config
            .media_types
            .iter()
            .fold(files, |files, it| files.media_type(it.0, it.1)))
        .extensions(&config.extensions)
        .charset(&config.charset)
        .index(&config.index)
        .listing(config.listing)
        .precompressed(config.precompressed);
        if let Some(file) = &config.fallback {
            files = files.fallback(file);
        }
        if let Some(value) = &config.cache_control {
            files = files.cache_control(value);
        }
        Ok(files)
    }

    /// Whether there is a fallback, and no such file. This waits for the disk.
    pub(crate) fn lacks_fallback(&self) -> bool {
        let is_there = |page: &str| {
            let (root, path) = (
                confine::Folder::root(&self.0.root, self.0.is_confined),
                path::decode(page),
            );
            let found = root.ok()?.open(&path.ok()??).ok()?;
            Some(matches!(found, confine::Node::File(_)))
        };
        (self.0.fallback.as_deref()).is_some_and(|page| is_there(page) != Some(true))
    }

    fn change(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        let settings = Arc::make_mut(&mut self.0);
        settings.id = next_id();
        change(settings);
        self
    }
}

impl Handler for Files {
    async fn handle(&self, request: Request) -> Result<Response> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let message = "method not allowed; this path takes GET, HEAD";
            let refusal = Error::new(StatusCode::METHOD_NOT_ALLOWED, message).into_response();
            return Ok(refusal.with_header("Allow", "GET, HEAD"));
        }
        if request.0.is_disputed {
            return Err(Error::ambiguous_path());
        }
        let is_single = self.0.single.is_some();
        let target = if is_single {
            ""
        } else {
            path::below_root(&request)
        };
        if target.is_empty() && !is_single && !request.path().ends_with('/') {
            return Ok(add_slash(&request));
        }
        match (&*cache::lookup(&self.0, target).await?, &self.0.fallback) {
            (Found::Resource(it), _) if it.has_added_ending && request.0.is_ending_taken => {
                Err(path::not_found())
            }
            (Found::Resource(resource), _) => Ok(respond::respond(&request, resource).await),
            (Found::Folder, _) => Ok(add_slash(&request)),
            (Found::Forbidden, _) => Err(Error::new(StatusCode::FORBIDDEN, "forbidden")),
            (Found::Missing, None) => Err(path::not_found()),
            (Found::Missing, Some(page)) => fallback::answer(&self.0, page, &request, target).await,
        }
    }

    fn file_endings(&self) -> Option<Vec<String>> {
        Some(self.0.extensions.clone())
    }
}

/// Sends the client to a folder's own URL, against which the links in its page resolve.
fn add_slash(request: &Request) -> Response {
    let asked = if request.0.is_rewritten {
        request.0.routed_target()
    } else {
        request.target()
    };
    let (path, query) = asked.split_at(asked.find('?').unwrap_or(asked.len()));
    if request.0.is_rewritten && path.ends_with('/') {
        return path::not_found().into_response();
    }
    // A location that began with two slashes would name another host.
    let path = path.trim_start_matches('/');
    Response::redirect(StatusCode::MOVED_PERMANENTLY, &format!("/{path}/{query}"))
}

fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
