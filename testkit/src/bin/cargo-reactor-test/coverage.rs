//! Coverage, by LLVM's counters.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use serde::Serialize;

use crate::cargo::Workspace;
use crate::document::xml;
use crate::{Result, tools};

pub(crate) struct Coverage<'c> {
    workspace: &'c Workspace,
    profdata: PathBuf,
    cov: PathBuf,
    /// Has a folder for each of `limits`, by its number.
    counters: tempfile::TempDir,
    /// What tests have said that they cover. Empty is all.
    limits: RefCell<Vec<Vec<String>>>,
}

/// The counts of one source file, by line.
#[derive(Default)]
struct File {
    lines: BTreeMap<u32, u64>,
    /// The copies of a generic function are one.
    functions: BTreeMap<u32, (String, u64)>,
}

#[derive(Serialize)]
pub(crate) struct Covered {
    lines: Share,
    functions: Share,
    uncovered_functions: Vec<Function>,
    lcov: PathBuf,
    cobertura: PathBuf,
}

#[derive(Serialize)]
struct Function {
    name: String,
    file: String,
    line: u32,
}

#[derive(Clone, Copy, Serialize)]
struct Share {
    covered: usize,
    total: usize,
}

impl Share {
    fn of<'s>(counts: impl Iterator<Item = &'s u64>) -> Self {
        let (covered, total) = counts.fold((0, 0), |(covered, total), &it| {
            (covered + usize::from(it > 0), total + 1)
        });
        Self { covered, total }
    }

    fn rate(self) -> f64 {
        self.covered as f64 / self.total.max(1) as f64
    }
}

impl<'c> Coverage<'c> {
    pub(crate) fn prepare(workspace: &'c Workspace) -> Result<Self> {
        Ok(Self {
            workspace,
            cov: tools::llvm("llvm-cov")?,
            profdata: tools::llvm("llvm-profdata")?,
            counters: tempfile::TempDir::new_in(&workspace.output)?,
            limits: RefCell::default(),
        })
    }

    /// For programs that are no tests.
    pub(crate) fn unused(&self) -> PathBuf {
        self.counters.path().join("unused/%m.profraw")
    }

    pub(crate) fn file_for(&self, covers: &[String]) -> PathBuf {
        let limits = &mut *self.limits.borrow_mut();
        let number = limits
            .iter()
            .position(|it| it == covers)
            .unwrap_or(limits.len());
        limits.extend((number == limits.len()).then(|| covers.to_vec()));
        self.counters.path().join(format!("{number}/%m.profraw"))
    }

    pub(crate) fn finish(self, programs: &[PathBuf]) -> Result<Covered> {
        let mut files = BTreeMap::new();
        for (number, limit) in self.limits.borrow().iter().enumerate() {
            let folder = self.counters.path().join(number.to_string());
            // A process that crashed has written none.
            let Ok(raw) = fs::read_dir(&folder) else {
                continue;
            };
            let (raw, merged) = (
                Vec::from_iter(raw.flatten().map(|it| it.path())),
                folder.join("merged"),
            );
            tools::output_of(
                Command::new(&self.profdata)
                    .args(["merge", "-sparse", "-o"])
                    .arg(&merged)
                    .args(raw),
            )?;
            let mut export = Command::new(&self.cov);
            export
                .args(["export", "-format=lcov", "-instr-profile"])
                .arg(merged);
            programs
                .iter()
                .for_each(|it| _ = export.arg("-object").arg(it));
            self.read(&tools::output_of(&mut export)?, limit, &mut files);
            if let Some(unknown) = limit
                .iter()
                .find(|it| !files.keys().any(|file| is_within(file, it)))
            {
                return Err(format!(
                    "a test covers {unknown:?}, and no source file of the workspace is there"
                )
                .into());
            }
        }
        let [lcov, cobertura] =
            ["lcov.info", "cobertura.xml"].map(|it| self.workspace.output.join(it));
        crate::write(&lcov, &as_lcov(&files))?;
        crate::write(&cobertura, &as_cobertura(&files, &self.workspace.root))?;
        let all = || {
            files
                .iter()
                .flat_map(|(file, it)| it.functions.iter().map(move |it| (file, it)))
        };
        let uncovered = all().filter(|(_, (_, it))| it.1 == 0);
        Ok(Covered {
            lines: Share::of(files.values().flat_map(|it| it.lines.values())),
            functions: Share::of(all().map(|(_, (_, it))| &it.1)),
            uncovered_functions: uncovered
                .map(|(file, (&line, it))| Function {
                    name: it.0.clone(),
                    file: file.clone(),
                    line,
                })
                .collect(),
            lcov,
            cobertura,
        })
    }

    /// Adds up a report in lcov's format. Files outside `limit` are known, and get no counts.
    fn read(&self, lcov: &str, limit: &[String], files: &mut BTreeMap<String, File>) {
        for record in lcov.split("end_of_record") {
            let fields = |key| {
                record
                    .lines()
                    .filter_map(move |it| it.strip_prefix(key)?.split_once(','))
            };
            let path = record
                .lines()
                .find_map(|it| it.strip_prefix("SF:"))
                .unwrap_or_default();
            let name = self.workspace.relative(Path::new(path));
            let is_test = name
                .split('/')
                .any(|it| ["tests", "tests.rs", "target"].contains(&it));
            if name.is_empty() || name.starts_with('/') || is_test {
                continue;
            }
            let counts = limit.is_empty() || limit.iter().any(|it| is_within(&name, it));
            let count = |text: &str| text.parse::<u64>().ok().filter(|_| counts).unwrap_or(0);
            let file = files.entry(name).or_default();
            for (line, hits) in fields("DA:") {
                let sum = file.lines.entry(line.parse().unwrap_or(0)).or_default();
                *sum = sum.saturating_add(count(hits));
            }
            let calls =
                BTreeMap::from_iter(fields("FNDA:").map(|(hits, symbol)| (symbol, count(hits))));
            for (line, symbol) in fields("FN:") {
                let name = format!("{:#}", rustc_demangle::demangle(symbol));
                if !name.contains("{closure") {
                    let sum = &mut file
                        .functions
                        .entry(line.parse().unwrap_or(0))
                        .or_insert((name, 0))
                        .1;
                    *sum = sum.saturating_add(calls.get(symbol).copied().unwrap_or(0));
                }
            }
        }
    }
}

/// `place` is a file or a folder, from the workspace's root or from any folder in it.
fn is_within(file: &str, place: &str) -> bool {
    Path::new(file).ancestors().any(|it| it.ends_with(place))
}

fn as_lcov(files: &BTreeMap<String, File>) -> String {
    let mut text = String::new();
    for (path, file) in files {
        _ = writeln!(text, "SF:{path}");
        file.functions
            .iter()
            .for_each(|(line, it)| _ = writeln!(text, "FN:{line},{}", it.0));
        file.functions
            .values()
            .for_each(|(name, hits)| _ = writeln!(text, "FNDA:{hits},{name}"));
        let (functions, lines) = (
            Share::of(file.functions.values().map(|it| &it.1)),
            Share::of(file.lines.values()),
        );
        _ = writeln!(text, "FNF:{}\nFNH:{}", functions.total, functions.covered);
        file.lines
            .iter()
            .for_each(|(line, hits)| _ = writeln!(text, "DA:{line},{hits}"));
        _ = writeln!(
            text,
            "LF:{}\nLH:{}\nend_of_record",
            lines.total, lines.covered
        );
    }
    text
}

fn as_cobertura(files: &BTreeMap<String, File>, root: &Path) -> String {
    let rates = |share: Share| {
        format!(
            r#"line-rate="{:.4}" branch-rate="0" complexity="0""#,
            share.rate()
        )
    };
    let all = Share::of(files.values().flat_map(|it| it.lines.values()));
    let (Share { covered, total }, now) =
        (all, UNIX_EPOCH.elapsed().unwrap_or_default().as_millis());
    let mut text = format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<coverage {0} lines-covered="{covered}" lines-valid="{total}" branches-covered="0" branches-valid="0" version="1" timestamp="{now}">
<sources><source>{1}</source></sources>
<packages><package name="." {0}><classes>
"#,
        rates(all),
        xml(&root.to_string_lossy()),
    );
    for (path, file) in files {
        let (path, rates) = (xml(path), rates(Share::of(file.lines.values())));
        _ = writeln!(
            text,
            r#"<class name="{path}" filename="{path}" {rates}><methods/><lines>"#
        );
        file.lines.iter().for_each(|(line, hits)| {
            _ = writeln!(text, r#"<line number="{line}" hits="{hits}"/>"#)
        });
        text += "</lines></class>\n";
    }
    text + "</classes></package></packages>\n</coverage>\n"
}

impl fmt::Display for Covered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (what, it) in [("lines", self.lines), ("functions", self.functions)] {
            writeln!(
                f,
                "Covered {:.1}% of {what}: {} of {}",
                it.rate() * 100.0,
                it.covered,
                it.total
            )?;
        }
        write!(
            f,
            "Wrote {} and {}",
            self.lcov.display(),
            self.cobertura.display()
        )
    }
}
