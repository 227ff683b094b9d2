//! A file's Content-Type, by its name.

/// Where the registry has moved on from `mime_guess`, or it picks a type that browsers refuse.
const PREFERRED: [(&str, &str); 9] = [
    ("js", "text/javascript"),
    ("mjs", "text/javascript"),
    ("cjs", "text/javascript"),
    ("map", "application/json"),
    ("xml", "application/xml"),
    ("otf", "font/otf"),
    ("woff", "font/woff"),
    ("ts", "video/mp2t"),
    ("zst", "application/zstd"),
];

pub(super) fn of(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name);
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let mut preferred = PREFERRED.into_iter();
    let media_type = (preferred.find(|(known, _)| known.eq_ignore_ascii_case(extension)))
        .map(|(_, media_type)| media_type)
        .or_else(|| mime_guess::from_ext(extension).first_raw())
        .unwrap_or("application/octet-stream");
    match media_type.starts_with("text/") {
        true => format!("{media_type}; charset=utf-8"),
        false => media_type.into(),
    }
}
