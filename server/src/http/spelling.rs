//! The other paths that a path may be taken for.
//!
//! Servers disagree on what `//`, `..`, `%2F`, `\` and `;` mean in a path, and one behind a proxy
//! may do any of these rewritings, in any order. Whatever is decided by path has to hold for every
//! result.

/// Past either bound a path is taken to mean anything. One with three kinds of oddity in it has
/// about ten readings.
const MAX_READINGS: usize = 32;
const MAX_READING_BYTES: usize = 256 * 1024;

/// Each thing that some server does to a path before it chooses a handler.
const REWRITINGS: [fn(&str) -> String; 6] = [
    |path| unescape(path, "%2f", "/"),
    |path| unescape(path, "%5c", "/").replace('\\', "/"),
    |path| unescape(path, "%2e", "."),
    without_parameters,
    |path| keep_segments(path, |segment| !segment.is_empty()),
    resolve_dots,
];

/// Whether every server reads `path` as the router does. Nearly all paths are like that.
#[inline]
pub(crate) fn is_plain(path: &str) -> bool {
    const SLASH: u8 = 1;
    const ODD_AFTER_SLASH: u8 = SLASH << 1;
    const ODD: u8 = 4;
    static CLASSES: [u8; 256] = {
        let mut classes = [0; 256];
        classes[b'/' as usize] = SLASH | ODD_AFTER_SLASH;
        classes[b'.' as usize] = ODD_AFTER_SLASH;
        (
            classes[b'%' as usize],
            classes[b'\\' as usize],
            classes[b';' as usize],
        ) = (ODD, ODD, ODD);
        classes
    };
    let (mut found, mut wanted) = (0, ODD);
    for byte in path.bytes() {
        let class = CLASSES[usize::from(byte)];
        found |= class & wanted;
        wanted = class << 1 | ODD;
    }
    found == 0 || is_plain_with_escapes(path.as_bytes())
}

fn is_plain_with_escapes(bytes: &[u8]) -> bool {
    !bytes.iter().enumerate().any(|(at, byte)| match byte {
        b'/' => matches!(bytes.get(at + 1), Some(b'/' | b'.')),
        b'%' => matches!(
            bytes[at + 1..],
            [b'2', b'e' | b'E' | b'f' | b'F', ..] | [b'5', b'c' | b'C', ..]
        ),
        b'\\' | b';' => true,
        _ => false,
    })
}

/// `path` itself, and then all that it may be rewritten to. `None` if there are too many.
pub(crate) fn readings(path: &str) -> Option<Vec<String>> {
    let (mut found, mut next) = (vec![path.to_owned()], 0);
    while let Some(path) = found.get(next).cloned() {
        let rewritten = REWRITINGS.iter().map(|rewrite| rewrite(&path));
        for reading in rewritten
            .chain(as_a_file(&path))
            .chain(as_a_reference(&path))
        {
            if !found.contains(&reading) {
                found.push(reading);
            }
        }
        if found.len() > MAX_READINGS || found.len() * path.len() > MAX_READING_BYTES {
            return None;
        }
        next += 1;
    }
    Some(found)
}

/// `path` without its empty and `.` segments, which mean nothing to a file system.
pub(crate) fn tidy(path: &str) -> String {
    keep_segments(path, |segment| !matches!(segment, "" | "." | "%2e" | "%2E"))
}

/// Whether a dot segment could change the first `depth` segments of `path`, or rise above the root.
pub(crate) fn climbs_above(path: &str, depth: usize) -> bool {
    let mut level = 0;
    path.split('/').skip(1).any(|segment| match segment {
        "." => level < depth,
        ".." if level <= depth => true,
        ".." => {
            level -= 1;
            false
        }
        _ => {
            level += 1;
            false
        }
    })
}

/// `escape` matches in either case.
fn unescape(path: &str, escape: &str, meaning: &str) -> String {
    (path.replace(escape, meaning)).replace(&escape.to_ascii_uppercase(), meaning)
}

/// Java's servlet containers drop what follows a `;` in each segment.
fn without_parameters(path: &str) -> String {
    let names = path
        .split('/')
        .flat_map(|segment| segment.split(';').next());
    names.collect::<Vec<_>>().join("/")
}

/// A last segment that is dropped leaves a trailing slash.
fn keep_segments(path: &str, keep: fn(&str) -> bool) -> String {
    let (folders, last) = path.rsplit_once('/').unwrap_or_default();
    let folders = folders.split('/').skip(1).filter(|segment| keep(segment));
    let last = if keep(last) { last } else { "" };
    folders.chain([last]).flat_map(|it| ["/", it]).collect()
}

/// RFC 3986 §5.2.4.
fn resolve_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    kept.extend(ends_in_dots(path).then_some(""));
    kept.into_iter().flat_map(|it| ["/", it]).collect()
}

/// Libraries for file paths make `/a/.` into `/a`, where those for URLs make it `/a/`.
fn as_a_file(path: &str) -> Option<String> {
    let resolved = ends_in_dots(path).then(|| resolve_dots(path))?;
    let file = resolved.strip_suffix('/').filter(|it| !it.is_empty())?;
    Some(file.to_owned())
}

/// A library that resolves `//a/b` against a base URL takes `a` for a host.
fn as_a_reference(path: &str) -> Option<String> {
    let rest = path.strip_prefix("//")?.trim_start_matches('/');
    Some(rest.find('/').map_or("/", |at| &rest[at..]).to_owned())
}

fn ends_in_dots(path: &str) -> bool {
    path.ends_with("/.") || path.ends_with("/..")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rewritings_combine_in_any_order() {
        for (path, reading) in [
            ("/admin%2flogin", "/admin/login"),
            ("/admin%2F..%2Fx", "/admin/../x"),
            ("/x%5C%2E.\\admin", "/admin"),
            ("/x/..;/admin;a=b/c", "/admin/c"),
            ("/a//../b", "/b"),
            ("//a//../b", "/a/b"),
            ("///x/admin", "/admin"),
            ("/\\x/admin", "/admin"),
            ("/secret/.", "/secret"),
            ("/secret/x/..", "/secret/"),
        ] {
            let all = readings(path).unwrap();
            assert!(all.iter().any(|it| it == reading), "{path}: {all:?}");
        }
        assert_eq!(readings("/a%20b/.well-known/").unwrap().len(), 1);
        assert_eq!(readings(&"/a;b%2F\\%2e//..".repeat(9)), None);
        assert_eq!(tidy("//a/./%2E/../b%2F/."), "/a/../b%2F/");
    }

    #[test]
    fn a_plain_path_has_one_reading() {
        let pieces = ["/", "/", "a", ".", "%2F", "%2e", "%5c", "\\", ";", "%", "é"];
        let mut random = fastrand::Rng::with_seed(13);
        for _ in 0..5000 {
            let chosen = (0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]);
            let path: String = ["/"].into_iter().chain(chosen).collect();
            let Some(all) = readings(&path) else { continue };
            assert!(all.iter().all(|it| it.starts_with('/')), "{path}");
            assert!(all.len() == 1 || !is_plain(&path), "{path}");
        }
    }
}
