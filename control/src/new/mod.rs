//! `server_runner new`: writes a small application.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use reactor_control::{Arguments, Command};
use reactor_server::{Error, Result};

const FILES: [(&str, &str); 8] = [
    (".gitignore", include_str!("gitignore.in")),
    ("Cargo.toml", include_str!("manifest.in")),
    ("build.rs", include_str!("build.in")),
    (
        "database/migrations/20260101000000_create_posts_table.rs",
        include_str!("migration.in"),
    ),
    ("database/seeders/demo_posts.rs", include_str!("seeder.in")),
    ("src/main.rs", include_str!("main.in")),
    ("src/tests.rs", include_str!("tests.in")),
    ("views/posts.html", include_str!("page.in")),
];

pub(crate) fn command() -> Command {
    Command::new("new", "Make an application with a database.", run)
        .operand("NAME", "the folder to make, which also names the package")
        .option(
            "--git URL",
            "the repository to take reactor_server's crates from",
        )
}

fn run(arguments: &Arguments) -> Result<()> {
    let (folder, url): (PathBuf, String) =
        (arguments.require("NAME")?, arguments.require("--git")?);
    let name = folder
        .file_name()
        .and_then(|it| it.to_str())
        .unwrap_or_default();
    let is_plain = name
        .bytes()
        .all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    if !is_plain || !name.starts_with(|it: char| it.is_ascii_alphabetic()) {
        return Err(Error::internal(
            "a name begins with a letter, and has only letters, digits, - and _",
        ));
    }
    // Cargo takes a repository on this machine only as a URL.
    let local = Path::new(&url)
        .canonicalize()
        .map(|it| format!("file://{}", it.display()));
    let url = local.unwrap_or(url);
    if !url.contains("://") {
        return Err(Error::internal(
            "--git needs a folder, or a URL such as https://… or ssh://…",
        ));
    }
    let write = || {
        fs::create_dir(&folder)?;
        for (path, text) in FILES {
            let path = folder.join(path);
            path.parent().map(fs::create_dir_all).transpose()?;
            // A string of JSON is one of TOML too.
            fs::write(
                path,
                text.replace("@NAME@", name)
                    .replace("@URL@", &serde_json::to_string(&url)?),
            )?;
        }
        Ok::<_, io::Error>(())
    };
    write()
        .map_err(|cause| Error::internal(format!("cannot make {}: {cause}", folder.display())))?;
    println!(
        "Made {}. In it, `cargo run -- start` serves http://127.0.0.1:8080/",
        folder.display()
    );
    Ok(())
}
