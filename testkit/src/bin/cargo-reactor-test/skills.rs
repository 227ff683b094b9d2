//! Installs guides for coding agents, and the manual's page that they point to.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use crate::Result;

const MANUAL: &str = include_str!("../../../manual.md");
/// Each begins with a line `# name: when to use it`.
const GUIDES: &str = include_str!("../../../skills.md");
/// Begins a file's last line: the format's version, and then the checksum of what is above.
const SEAL: &str = "<!-- reactor-test 1 ";

pub(crate) fn install(folder: &Path, is_dry: bool) -> Result {
    for (name, text) in files() {
        let (path, new) = (folder.join(name), sealed(&text));
        let (done, planned) = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => ("added", "would add"),
            Err(error) => return Err(format!("cannot read {}: {error}", path.display()).into()),
            Ok(old) => match String::from_utf8_lossy(&old).replace("\r\n", "\n") {
                old if old == new => continue,
                old if old.rsplit_once(SEAL).is_some_and(|it| sealed(it.0) == old) => {
                    ("updated", "would update")
                }
                _ => {
                    println!("kept {}, which has local changes", path.display());
                    continue;
                }
            },
        };
        if !is_dry {
            crate::write(&path, &new)?;
        }
        println!("{} {}", if is_dry { planned } else { done }, path.display());
    }
    Ok(())
}

/// The checksum is FNV-1a, which is the same in every release.
fn sealed(text: &str) -> String {
    let sum = (text.bytes()).fold(0xcbf2_9ce4_8422_2325_u64, |sum, it| {
        (sum ^ u64::from(it)).wrapping_mul(0x100_0000_01b3)
    });
    format!("{text}{SEAL}{sum:016x} -->\n")
}

fn files() -> Vec<(String, String)> {
    let mut files = vec![("reactor-test/llms.txt".into(), llms())];
    for guide in format!("\n{GUIDES}").split("\n# ").skip(1) {
        let (title, body) = guide.split_once('\n').unwrap_or_default();
        let (name, description) = title.split_once(": ").unwrap_or_default();
        let body = body.trim().replace("](#", "](../reactor-test/llms.txt#");
        let text = format!(
            "---\nname: reactor-test-{name}\ndescription: {description}\n---\n\n{body}\n\n"
        );
        files.push((format!("reactor-test-{name}/SKILL.md"), text));
    }
    files
}

/// The page, with its first paragraph as the summary, and without the lines that rustdoc hides.
fn llms() -> String {
    let (summary, rest) = MANUAL
        .split_once("\n\n")
        .and_then(|it| it.1.split_once("\n\n"))
        .unwrap_or_default();
    let lines = rest.lines().filter(|it| !it.starts_with("# "));
    let rest = String::from_iter(lines.flat_map(|it| [it, "\n"]));
    format!(
        "# reactor-test {}\n\n> {}\n\n{rest}\n",
        env!("CARGO_PKG_VERSION"),
        summary.replace('\n', " ")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_link_of_a_guide_leads_to_a_section_of_the_manual() {
        let anchor = |title: &str| title.to_lowercase().replace('`', "").replace(' ', "-");
        let page = llms();
        let anchors = Vec::from_iter(
            page.lines()
                .filter_map(|it| it.strip_prefix("## "))
                .map(anchor),
        );
        let guides = &files()[1..];
        assert_eq!(guides.len(), 8);
        for (name, text) in guides {
            let links = Vec::from_iter(
                text.split("llms.txt#")
                    .skip(1)
                    .filter_map(|it| it.split(')').next()),
            );
            assert!(!links.is_empty(), "{name}");
            assert!(
                links.iter().all(|it| anchors.contains(&it.to_string())),
                "{name}: {links:?}"
            );
        }
    }
}
