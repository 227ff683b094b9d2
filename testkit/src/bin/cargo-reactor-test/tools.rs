//! Outside programs.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::cargo::Workspace;

pub(crate) fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command
        .output()
        .map_err(|why| format!("cannot run {name}: {why}"))?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).into()),
        false => Err(format!(
            "{name} failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        )
        .into()),
    }
}

fn ask_rustc(argument: &str) -> Result<String> {
    output_of(Command::new(env::var_os("RUSTC").unwrap_or("rustc".into())).arg(argument))
}

/// One line of `rustc -vV`.
pub(crate) fn rustc(key: &str) -> Result<String> {
    let all = ask_rustc("-vV")?;
    let value = all
        .lines()
        .find_map(|it| it.strip_prefix(key)?.strip_prefix(": "));
    Ok(value.ok_or(format!("rustc -vV gives no {key}"))?.into())
}

/// One of LLVM's tools, of the version that can read this compiler's counters.
pub(crate) fn llvm(tool: &str) -> Result<PathBuf> {
    let (variable, version) = (
        tool.to_uppercase().replace('-', "_"),
        rustc("LLVM version")?,
    );
    let major = version.split('.').next().unwrap_or_default();
    let own = Path::new(ask_rustc("--print=target-libdir")?.trim()).with_file_name("bin");
    let named = env::var_os(&variable).map(PathBuf::from);
    let usual = [
        own.join(tool),
        format!("{tool}-{major}").into(),
        tool.into(),
    ];
    let fits = |it: &PathBuf| {
        let said = output_of(Command::new(it).arg("--version"));
        said.is_ok_and(|it| named.is_some() || it.contains(&format!("version {major}.")))
    };
    let found = named
        .as_ref()
        .map_or(&usual[..], std::slice::from_ref)
        .iter()
        .find(|it| fits(it));
    Ok(found.cloned().ok_or(format!(
        "--coverage needs {tool} of LLVM {major}: run `rustup component add llvm-tools`, or install the \
         package llvm-{major}, or set {variable} to its path"
    ))?)
}

/// The folder for callgrind's files.
pub(crate) fn profiles(workspace: &Workspace) -> Result<PathBuf> {
    output_of(Command::new("valgrind").arg("--version"))
        .map_err(|_| "--profile needs valgrind: install the package of that name, as by `apt install valgrind`")?;
    let folder = workspace.output.join("profiles");
    std::fs::create_dir_all(&folder)?;
    Ok(folder)
}

pub(crate) fn profile_file(folder: &Path, binary: &str, test: &str) -> PathBuf {
    folder.join(
        format!("callgrind.out.{binary}.{test}")
            .replace("::", ".")
            .replace([' ', '/', '%'], "-"),
    )
}
