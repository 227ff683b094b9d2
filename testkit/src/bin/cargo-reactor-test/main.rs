//! `cargo reactor-test`: `cargo test`, with what needs the whole run.

mod binary;
mod cargo;
mod coverage;
mod document;
mod options;
mod report;
mod skills;
mod text;
mod tools;

use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use self::binary::{Binary, Launch};
use self::cargo::Workspace;
use self::coverage::Coverage;
use self::options::{Action, Options};
use self::report::{Entry, Report};
use self::text::Printer;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let outcome = cargo::as_helper().unwrap_or_else(|| match options::parse()? {
        Action::Help => {
            print!("{}", options::HELP);
            Ok(true)
        }
        Action::Skills { folder, is_dry } => skills::install(&folder, is_dry).map(|()| true),
        Action::Test(options) => test(&options),
    });
    match outcome {
        Ok(has_passed) => ExitCode::from(u8::from(!has_passed)),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

/// Whatever goes wrong is in the report, so that no reader of it finds an empty pass.
fn test(options: &Options) -> Result<bool> {
    let (began, mut report, mut printer) =
        (Instant::now(), Report::default(), Printer::new(options));
    if let Err(error) = run(options, &mut report, &mut printer) {
        report.add(
            [Entry::broken("cargo reactor-test", "", error.to_string())],
            &mut printer,
        );
    }
    report.duration = began.elapsed();
    if let Some(path) = &options.junit {
        write(path, &document::junit(&report))?;
    }
    match options.is_json {
        true => printer.line(format_args!(
            "{:#}",
            document::json(&report, options.is_listing)
        )),
        false => printer.summary(&report),
    }
    Ok(!report
        .entries
        .iter()
        .any(|it| it.outcome.status.is_failure()))
}

fn run(options: &Options, report: &mut Report, printer: &mut Printer) -> Result {
    let workspace = Workspace::find(options)?;
    let coverage = options
        .has_coverage
        .then(|| Coverage::prepare(&workspace))
        .transpose()?;
    let profiles = options
        .has_profiles
        .then(|| tools::profiles(&workspace))
        .transpose()?;
    let built = match workspace.build(options, coverage.as_ref().map(Coverage::unused))? {
        Ok(built) => built,
        Err(errors) => {
            report.add(errors, printer);
            return Ok(());
        }
    };
    let mut failed = report::last_failures(&workspace.output);
    let earlier = failed.clone();
    for program in built.tests {
        let binary = Binary::new(
            program,
            &workspace,
            options,
            coverage.as_ref().map(Coverage::unused),
        );
        let mut tests = binary.list()?;
        let is_due = |name: &str| {
            [name, ""]
                .iter()
                .any(|it| earlier.contains(&(binary.name().into(), (*it).into())))
        };
        tests.retain(|it| {
            options.selects(it, &workspace.root) && (!options.only_failed || is_due(&it.name))
        });
        let entries = match options.is_listing {
            true => tests.iter().map(|it| binary.entry(it)).collect(),
            false => binary.run(&tests, report, |test| Launch {
                coverage: coverage.as_ref().map(|it| it.file_for(&test.covers)),
                profile: profiles
                    .as_ref()
                    .map(|it| tools::profile_file(it, binary.name(), &test.name)),
            })?,
        };
        failed.retain(|(owner, test)| {
            owner != binary.name()
                || !entries
                    .iter()
                    .any(|it| it.test.name == *test || test.is_empty())
        });
        let failures = entries.iter().filter(|it| it.outcome.status.is_failure());
        failed.extend(failures.map(|it| (it.binary.clone(), it.test.name.clone())));
        report.add(entries, printer);
    }
    if report.entries.is_empty() && !(options.only_failed && earlier.is_empty()) {
        return Err("no test was selected".into());
    } else if !options.is_listing {
        report::keep_failures(&workspace.output, &failed)?;
        report.coverage = coverage.map(|it| it.finish(&built.programs)).transpose()?;
        report.profiles = profiles;
    }
    Ok(())
}

fn write(path: &Path, text: &str) -> Result {
    let folder = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    let written = folder.and_then(|()| std::fs::write(path, text));
    Ok(written.map_err(|why| format!("cannot write {}: {why}", path.display()))?)
}
