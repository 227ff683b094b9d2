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

/// `own` has further types by their endings. Text gets `charset`, unless its type names one.
pub(crate) fn of(name: &[u8], own: &[(String, String)], charset: &str) -> String {
    let name = String::from_utf8_lossy(name);
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let mut preferred = own.iter().rev().map(|it| (&*it.0, &*it.1)).chain(PREFERRED);
    let media_type = (preferred.find(|(known, _)| known.eq_ignore_ascii_case(extension)))
        .map(|(_, media_type)| media_type)
        .or_else(|| mime_guess::from_ext(extension).first_raw())
        .unwrap_or("application/octet-stream");
    match media_type.starts_with("text/") && !charset.is_empty() && !media_type.contains("charset=")
    {
        true => format!("{media_type}; charset={charset}"),
        false => media_type.into(),
    }
}
