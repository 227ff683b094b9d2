//! Finds what a path names, and prepares all that its responses need. This waits for the disk.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::compress::OnDemand;
use super::confine::{Folder, Node};
use super::version::{self, Stamp};
use super::{Settings, fallback, listing, media_type, path};
use crate::http::{Body, Headers, date};

/// Up to this size a file is kept in memory. A larger one is cheaper to send from the page cache.
pub(super) const MAX_IN_MEMORY: u64 = 64 * 1024;

/// Content codings with their file suffixes, best first.
pub(super) const CODINGS: [(&str, &str); 3] = [("br", ".br"), ("zstd", ".zst"), ("gzip", ".gz")];

#[allow(clippy::large_enum_variant, reason = "nearly all are resources")]
pub(super) enum Found {
    Resource(Resource),
    /// A folder with something to show, asked for without its trailing slash.
    Folder,
    Missing,
    Forbidden,
}

pub(super) struct Resource {
    pub(super) plain: Variant,
    /// Best first.
    pub(super) compressed: Vec<Variant>,
    /// Present if it is compressed here for clients that accept none of those.
    pub(super) on_demand: Option<OnDemand>,
    /// The state of the files, if any later change is sure to alter it.
    pub(super) stamps: Option<Vec<Stamp>>,
    /// Whether it is the fallback, by whichever path it was asked for.
    pub(super) is_page: bool,
    /// Whether it was found by one of `extensions`.
    pub(super) has_added_ending: bool,
}

pub(super) struct Variant {
    pub(super) coding: Option<&'static str>,
    pub(super) content: Content,
    pub(super) etag: String,
    /// In whole seconds, as Last-Modified has it.
    pub(super) modified: Option<SystemTime>,
    /// Those of a 200.
    pub(super) headers: Headers,
}

#[derive(Clone)]
pub(super) enum Content {
    Memory(Bytes),
    Disk(Arc<File>, u64),
}

/// Returns `None` if the files are still as `known` has them.
pub(super) fn load(
    settings: &Settings,
    path: &[u8],
    known: Option<&[Stamp]>,
) -> io::Result<Option<Found>> {
    let root = Folder::root(&settings.root, settings.is_confined)?;
    settings.device.learn(root.fd());
    match find(settings, &root, path, known) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(Some(Found::Forbidden)),
        result => result,
    }
}

fn find(
    settings: &Settings,
    root: &Folder<'_>,
    path: &[u8],
    known: Option<&[Stamp]>,
) -> io::Result<Option<Found>> {
    let (parent, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
    let Node::Folder(parent) = root.open(parent)? else {
        return Ok(Some(Found::Missing));
    };
    let folder = match parent.open(name)? {
        Node::File(file) => return resource(settings, &parent, path, file, known),
        _ if settings.single.is_some() => return Ok(Some(Found::Missing)),
        Node::Folder(folder) => Some(folder),
        Node::Absent => None,
    };
    // Site generators write `about.html` beside a folder `about`.
    for ending in settings.extensions.iter().filter(|_| !name.is_empty()) {
        if let Node::File(file) = parent.open(&[name, ending.as_bytes()].concat())? {
            let path = [path, ending.as_bytes()].concat();
            let mut found = resource(settings, &parent, &path, file, known)?;
            if let Some(Found::Resource(resource)) = &mut found {
                resource.has_added_ending = true;
            }
            return Ok(found);
        }
    }
    let Some(folder) = folder else {
        return Ok(Some(Found::Missing));
    };
    Ok(Some(match index(settings, &folder)? {
        None if !settings.listing => Found::Missing,
        _ if !name.is_empty() => Found::Folder,
        Some((name, file)) => {
            return resource(settings, &folder, &[path, name].concat(), file, known);
        }
        None => {
            let page = listing::page(&folder, path)?;
            let version = version::of_bytes(page.as_bytes());
            let mut plain =
                Variant::new(Content::Memory(page.into()), version.as_str(), None, None);
            let cache_control = settings.cache_control.as_deref();
            let on_demand = OnDemand::of(settings, "text/html", &plain, None);
            plain.describe(
                "text/html; charset=utf-8",
                cache_control,
                on_demand.is_some(),
            )?;
            Found::Resource(Resource {
                plain,
                compressed: Vec::new(),
                on_demand,
                stamps: None,
                is_page: false,
                has_added_ending: false,
            })
        }
    }))
}

fn index<'s>(settings: &'s Settings, folder: &Folder<'_>) -> io::Result<Option<(&'s [u8], File)>> {
    for name in &settings.index {
        if let Node::File(file) = folder.open(name.as_bytes())? {
            return Ok(Some((name.as_bytes(), file)));
        }
    }
    Ok(None)
}

/// `file` is in `folder`, and `path` leads to it from the root.
fn resource(
    settings: &Settings,
    folder: &Folder<'_>,
    path: &[u8],
    file: File,
    known: Option<&[Stamp]>,
) -> io::Result<Option<Found>> {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    let (mut stamps, mut files) = (vec![Stamp::of(&file, None)?], vec![file]);
    for (coding, suffix) in CODINGS.into_iter().filter(|_| settings.precompressed) {
        let file = match folder.open(&[name, suffix.as_bytes()].concat()) {
            Ok(Node::File(file)) => file,
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error),
            _ => continue,
        };
        let stamp = Stamp::of(&file, Some(coding))?;
        if stamp.is_made_from(&stamps[0]) {
            stamps.push(stamp);
            files.push(file);
        }
    }
    if known == Some(&stamps) {
        return Ok(None);
    }
    let variants = files
        .into_iter()
        .zip(&stamps)
        .map(|(file, stamp)| Variant::read(file, stamp, now));
    let mut variants = variants.collect::<io::Result<Vec<_>>>()?;
    let resource = Resource::new(settings, path, variants.remove(0), variants, stamps, now)?;
    Ok(Some(Found::Resource(resource)))
}

impl Resource {
    /// `stamps` are those of `plain` and then of `compressed`.
    pub(super) fn new(
        settings: &Settings,
        path: &[u8],
        mut plain: Variant,
        mut compressed: Vec<Variant>,
        stamps: Vec<Stamp>,
        now: Duration,
    ) -> io::Result<Self> {
        let is_page =
            (settings.fallback.as_ref()).is_some_and(|it| *it == path::encode(path).to_string());
        let cache_control = match settings.cache_control.as_deref() {
            of_assets if is_page => Some(fallback::cache_control(of_assets)),
            configured => configured,
        };
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let media_type = media_type::of(name, &settings.media_types, &settings.charset);
        let state = stamps.first().map(|it| (*it, it.is_settled(now)));
        let on_demand = OnDemand::of(settings, &media_type, &plain, state);
        for variant in [&mut plain].into_iter().chain(&mut compressed) {
            variant.describe(
                &media_type,
                cache_control,
                stamps.len() > 1 || on_demand.is_some(),
            )?;
        }
        Ok(Self {
            plain,
            compressed,
            on_demand,
            stamps: stamps.iter().all(|it| it.is_settled(now)).then_some(stamps),
            is_page,
            has_added_ending: false,
        })
    }
}

impl Found {
    pub(super) fn variants(&self) -> impl Iterator<Item = &Variant> {
        let resource = match self {
            Self::Resource(resource) => Some(resource),
            _ => None,
        };
        (resource.into_iter()).flat_map(|it| std::iter::once(&it.plain).chain(&it.compressed))
    }
}

impl Variant {
    fn read(file: File, stamp: &Stamp, now: Duration) -> io::Result<Self> {
        let content = Content::read(file, stamp.len)?;
        let version = match &content {
            Content::Memory(bytes) => version::of_bytes(bytes).as_str().into(),
            Content::Disk(file, _) => stamp.version(file, now)?,
        };
        Ok(Self::of(content, &version, stamp, now))
    }

    pub(super) fn of(content: Content, version: &str, stamp: &Stamp, now: Duration) -> Self {
        Self::new(content, version, stamp.coding, stamp.last_modified(now))
    }

    /// The same file, as these bytes in that coding.
    #[cfg(feature = "compression")]
    pub(super) fn encoded(&self, coding: &'static str, bytes: Bytes) -> Self {
        let mut variant = Self::new(
            Content::Memory(bytes),
            self.etag.trim_matches('"'),
            Some(coding),
            self.modified,
        );
        for (name, value) in self.headers.raw() {
            variant.headers.push(
                name,
                if name == b"ETag" {
                    variant.etag.as_bytes()
                } else {
                    value
                },
            );
        }
        variant.headers.push(b"Content-Encoding", coding.as_bytes());
        variant
    }

    fn new(
        content: Content,
        version: &str,
        coding: Option<&'static str>,
        modified: Option<SystemTime>,
    ) -> Self {
        Self {
            coding,
            content,
            etag: match coding {
                Some(coding) => ["\"", version, "-", coding, "\""].concat(),
                None => ["\"", version, "\""].concat(),
            },
            modified,
            headers: Headers::with_capacity(8, 256),
        }
    }

    fn describe(
        &mut self,
        media_type: &str,
        cache_control: Option<&str>,
        varies: bool,
    ) -> io::Result<()> {
        let modified = self.modified.map(date::format);
        for (name, value) in [
            ("Content-Type", Some(media_type.as_bytes())),
            ("Content-Encoding", self.coding.map(str::as_bytes)),
            ("Last-Modified", modified.as_ref().map(|date| &date[..])),
            ("ETag", Some(self.etag.as_bytes())),
            ("Accept-Ranges", Some(b"bytes")),
            ("Cache-Control", cache_control.map(str::as_bytes)),
            ("Vary", varies.then_some(b"Accept-Encoding")),
        ] {
            if let Some(value) = value {
                let appended = self.headers.append(name, value);
                appended.map_err(|error| io::Error::other(error.to_string()))?;
            }
        }
        Ok(())
    }
}

impl Content {
    fn read(file: File, len: u64) -> io::Result<Self> {
        if len > MAX_IN_MEMORY {
            return Ok(Self::Disk(Arc::new(file), len));
        }
        let mut bytes = Vec::with_capacity(len as usize);
        file.take(len).read_to_end(&mut bytes)?;
        Ok(Self::Memory(bytes.into()))
    }

    #[inline]
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Disk(_, len) => *len,
        }
    }

    /// `range` must lie within the content.
    #[inline]
    pub(super) fn body(&self, range: std::ops::Range<u64>) -> Body {
        match self {
            Self::Memory(bytes) => bytes.slice(range.start as usize..range.end as usize).into(),
            Self::Disk(file, _) => {
                Body::from_file(file.clone(), range.start, range.end - range.start)
            }
        }
    }
}
