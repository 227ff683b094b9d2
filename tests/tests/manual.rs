//! The manual's configs are valid, and its links lead somewhere.

use std::fs;
use std::path::{Path, PathBuf};

use reactor_tests::{Authority, Setup, repository};
use serde_json::{Value, json};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(repository().join("docs")).unwrap();
    let paths = docs
        .map(|entry| entry.unwrap().path())
        .chain([repository().join("README.md")]);
    let pages = paths.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    pages
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

/// Points the files and folders that a config names at ones that exist.
fn localise(value: &mut Value, files: &Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| localise(item, files)),
        Value::Object(members) => {
            for (key, member) in members {
                match files.get(key) {
                    Some(file) if member != "" => *member = file.clone(),
                    _ => localise(member, files),
                }
            }
        }
        _ => {}
    }
}

#[test]
fn every_config_passes_validate_without_a_warning() {
    let dir = tempfile::tempdir().unwrap();
    let authority = Authority::new(dir.path());
    let identity = authority.localhost();
    fs::write(dir.path().join("index.html"), "").unwrap();
    let empty = dir.path().join("index.html");
    let files = json!({
        "users_file": empty,
        "404": empty,
        "5xx": empty,
        "cert_file": identity.cert_file,
        "key_file": identity.key_file,
        "ca_file": authority.ca_file,
        "client_ca_file": authority.ca_file,
        "root": dir.path(),
    });
    let shipped = ["config/server.example.json", "deploy/debian/server.json"];
    let mut configs = shipped
        .map(|path| fs::read_to_string(repository().join(path)).unwrap())
        .to_vec();
    for (_, page) in pages() {
        let blocks = page.split("```json\n").skip(1);
        configs.extend(blocks.filter_map(|rest| Some(rest.split_once("```")?.0.to_owned())));
    }
    assert!(configs.len() > 12);
    for text in configs {
        let mut config: Value = serde_json::from_str(&text).unwrap();
        if config.get("identity").is_some() {
            // A stored session, whose format the session tests pin.
            continue;
        }
        if config.get("path").is_some() {
            config = json!({"routes": [config]});
        }
        localise(&mut config, &files);
        let output = Setup::runner().config(config).validate();
        assert!(
            output.status.success() && !String::from_utf8_lossy(&output.stderr).contains("warning"),
            "{text}\n{output:?}"
        );
    }
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let slug = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().to_lowercase();
        kept.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "")
            .replace(' ', "-")
    };
    let text = fs::read_to_string(page).unwrap();
    text.lines()
        .any(|line| line.starts_with('#') && slug(line) == anchor)
}

#[test]
fn every_link_has_its_target() {
    let mut broken = Vec::new();
    for (page, text) in pages() {
        let prose: String = text.split('`').step_by(2).collect();
        let links = prose
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            if !target.exists() || !(anchor.is_empty() || has_heading(&target, anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
