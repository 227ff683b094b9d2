//! Has cargo build the tests, and say how it would run each binary.

use std::collections::BTreeMap;
use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::options::Options;
use crate::report::Entry;
use crate::{Result, tools};

/// Our first argument when cargo runs us in place of a test binary.
const DESCRIBE: &str = "--describe-binary";
/// Set when cargo runs us in place of rustc.
const INSTRUMENT: &str = "REACTOR_TEST_INSTRUMENT";
const TARGET_FLAGS: [&str; 9] = [
    "--lib",
    "--bin",
    "--bins",
    "--test",
    "--tests",
    "--example",
    "--examples",
    "--bench",
    "--all-targets",
];

pub(crate) struct Workspace {
    pub(crate) root: PathBuf,
    /// Our folder in `target`.
    pub(crate) output: PathBuf,
}

/// A test binary, with the folder and the variables that cargo gives it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Program {
    pub(crate) path: PathBuf,
    pub(crate) folder: PathBuf,
    pub(crate) variables: BTreeMap<String, String>,
    /// Its package and its target.
    pub(crate) name: String,
    pub(crate) source: String,
}

pub(crate) struct Built {
    pub(crate) tests: Vec<Program>,
    /// With those that tests may start.
    pub(crate) programs: Vec<PathBuf>,
}

/// Does what cargo has started this process for, if it has.
pub(crate) fn as_helper() -> Option<Result<bool>> {
    let mut arguments = env::args_os().skip(1);
    let first = arguments.next()?;
    if first == DESCRIBE {
        return Some(describe(arguments.next()?.into()));
    }
    // Only the workspace's own crates come this way, so the others are not built again.
    env::var_os(INSTRUMENT)?;
    Some(Err(Command::new(first)
        .args(arguments)
        .arg("-Cinstrument-coverage")
        .exec()
        .into()))
}

fn describe(path: PathBuf) -> Result<bool> {
    let variables = env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let program = Program {
        path: std::path::absolute(path)?,
        folder: env::current_dir()?,
        variables: variables
            .filter(|it| ![INSTRUMENT, "RUSTC_WORKSPACE_WRAPPER"].contains(&&*it.0))
            .collect(),
        name: env::var("CARGO_PKG_NAME")?,
        source: String::new(),
    };
    println!("{}", json!({"reason": DESCRIBE, "program": program}));
    Ok(true)
}

fn cargo() -> Command {
    Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
}

impl Workspace {
    pub(crate) fn find(options: &Options) -> Result<Self> {
        let manifest = options
            .cargo
            .windows(2)
            .find(|it| it[0] == "--manifest-path");
        let mut command = cargo();
        command
            .args(["metadata", "--no-deps", "--format-version=1"])
            .args(manifest.unwrap_or_default());
        let metadata: Value = serde_json::from_str(&tools::output_of(&mut command)?)?;
        let path = |key: &str| {
            metadata[key]
                .as_str()
                .map(PathBuf::from)
                .ok_or("cargo metadata names no workspace")
        };
        let output = path("target_directory")?.join("reactor-test");
        std::fs::create_dir_all(&output)
            .map_err(|why| format!("cannot make {}: {why}", output.display()))?;
        Ok(Self {
            root: path("workspace_root")?,
            output,
        })
    }

    /// The inner error is the compiler's. With `counters`, the code counts its coverage, and what
    /// runs during the build writes there.
    pub(crate) fn build(
        &self,
        options: &Options,
        counters: Option<PathBuf>,
    ) -> Result<std::result::Result<Built, Vec<Entry>>> {
        let (own, mut command) = (env::current_exe()?, cargo());
        let runner = format!(
            "target.{}.runner = {}",
            tools::rustc("host")?,
            json!([own, DESCRIBE])
        );
        command
            .args(["test", "--message-format=json", "--config", &runner])
            .args(&options.cargo);
        let names_target = |it: &std::ffi::OsString| {
            it.to_string_lossy()
                .split('=')
                .next()
                .is_some_and(|it| TARGET_FLAGS.contains(&it))
        };
        command.args((!options.cargo.iter().any(names_target)).then_some("--tests"));
        if let Some(counters) = counters {
            command
                .env("RUSTC_WORKSPACE_WRAPPER", &own)
                .env(INSTRUMENT, "1")
                .env("LLVM_PROFILE_FILE", counters);
        }
        if !options.is_quiet && !options.is_json {
            command
                .args(options.is_plain.then_some("--color=never"))
                .stderr(Stdio::inherit());
        }
        let output = command
            .output()
            .map_err(|why| format!("cannot run cargo: {why}"))?;
        let (mut artifacts, mut tests, mut errors) =
            (BTreeMap::new(), Vec::<Program>::new(), Vec::<Entry>::new());
        for mut line in output
            .stdout
            .split(|&it| it == b'\n')
            .filter_map(|it| serde_json::from_slice::<Value>(it).ok())
        {
            match (
                line["reason"].as_str().unwrap_or_default(),
                line["executable"].as_str(),
            ) {
                ("compiler-artifact", Some(path)) => {
                    _ = artifacts.insert(PathBuf::from(path), line["target"].clone())
                }
                ("compiler-message", _) if line["message"]["level"] == "error" => {
                    let error = compile_error(&line);
                    // A library is compiled once as itself and once as its tests.
                    if !errors
                        .iter()
                        .any(|it| it.outcome.failures == error.outcome.failures)
                    {
                        errors.push(error);
                    }
                }
                (DESCRIBE, _) => tests.push(serde_json::from_value(line["program"].take())?),
                _ => {}
            }
        }
        if !errors.is_empty() {
            return Ok(Err(errors));
        } else if !output.status.success() {
            return Err(format!(
                "cargo test failed\n{}",
                String::from_utf8_lossy(&output.stderr)
            )
            .trim_end()
            .into());
        }
        for test in &mut tests {
            let target = artifacts.get(&test.path).unwrap_or(&Value::Null);
            let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
            test.name += &format!(" {} {}", text(&target["kind"][0]), text(&target["name"]));
            test.source = self.relative(Path::new(&text(&target["src_path"])));
        }
        Ok(Ok(Built {
            tests,
            programs: artifacts.into_keys().collect(),
        }))
    }

    pub(crate) fn relative(&self, path: &Path) -> String {
        path.strip_prefix(&self.root)
            .unwrap_or(path)
            .display()
            .to_string()
    }
}

fn compile_error(line: &Value) -> Entry {
    let (message, target) = (
        &line["message"],
        line["target"]["name"].as_str().unwrap_or_default(),
    );
    let span = message["spans"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|it| it["is_primary"] == true);
    let span = span.unwrap_or(&Value::Null);
    let text = message["rendered"].as_str().unwrap_or_default().trim_end();
    let mut entry = Entry::broken(
        &format!("compiling {target}"),
        span["file_name"].as_str().unwrap_or_default(),
        text.into(),
    );
    entry.outcome.failures[0].line = span["line_start"].as_u64().unwrap_or_default() as u32;
    entry
}
