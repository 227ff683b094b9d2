//! The page that lists a folder.

use std::fmt::Write;
use std::io;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, FileType, Stat};

use super::confine::{Folder, Node};
use super::path;
use crate::http::date;

/// The page is built in memory, and nobody reads a longer one.
const MAX_ENTRIES: usize = 10_000;

/// `title` is the folder's path below the root.
pub(super) fn page(folder: &Folder<'_>, title: &[u8]) -> io::Result<String> {
    let (mut entries, mut is_cut) = (Vec::new(), false);
    for entry in folder.entries()? {
        let name = entry?.file_name().to_bytes().to_vec();
        let Some(stat) = describe(folder, &name) else {
            continue;
        };
        is_cut = entries.len() == MAX_ENTRIES;
        if is_cut {
            break;
        }
        let is_file = FileType::from_raw_mode(stat.st_mode).is_file();
        entries.push((is_file, name, stat));
    }
    entries.sort_unstable_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));

    let heading = format!("Index of /{}", escape(title));
    let mut page = format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{heading}</title>\n<h1>{heading}</h1>\n<table cellpadding=\"4\">\n\
         <tr align=\"left\"><th>Name<th>Bytes<th>Modified\n"
    );
    if !title.is_empty() {
        page += "<tr><td><a href=\"../\">../</a><td><td>\n";
    }
    for (is_file, name, stat) in &entries {
        write_row(&mut page, *is_file, name, stat);
    }
    page += "</table>\n";
    if is_cut {
        let _ = writeln!(page, "<p>Only {MAX_ENTRIES} of the entries are shown.</p>");
    }
    Ok(page)
}

/// What `name` leads to, if a request could reach it.
fn describe(folder: &Folder<'_>, name: &[u8]) -> Option<Stat> {
    if path::is_hidden(name) {
        return None;
    }
    let stat = fs::statat(folder.fd(), name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile | FileType::Directory => Some(stat),
        FileType::Symlink => match folder.open(name).ok()? {
            Node::File(file) => fs::fstat(file).ok(),
            Node::Folder(folder) => fs::fstat(folder.fd()).ok(),
            Node::Absent => None,
        },
        _ => None,
    }
}

fn write_row(page: &mut String, is_file: bool, name: &[u8], stat: &Stat) {
    let (slash, size) = match is_file {
        true => ("", stat.st_size.to_string()),
        false => ("/", String::new()),
    };
    let age = Duration::from_secs(u64::try_from(stat.st_mtime).unwrap_or(0));
    let modified = date::format(UNIX_EPOCH.checked_add(age).unwrap_or(UNIX_EPOCH));
    let (link, text, modified) = (path::encode(name), escape(name), modified.escape_ascii());
    let _ = writeln!(
        page,
        "<tr><td><a href=\"{link}{slash}\">{text}{slash}</a><td align=\"right\">{size}<td>{modified}"
    );
}

fn escape(name: &[u8]) -> String {
    let mut text = String::new();
    for character in String::from_utf8_lossy(name).chars() {
        match character {
            '&' => text += "&amp;",
            '<' => text += "&lt;",
            '>' => text += "&gt;",
            '"' => text += "&quot;",
            '\'' => text += "&#39;",
            _ if character.is_control() => text.push(char::REPLACEMENT_CHARACTER),
            _ => text.push(character),
        }
    }
    text
}
