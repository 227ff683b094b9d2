//! The report for a program: JSON, and JUnit XML.

use std::fmt::Write;

use reactor_test::plugin::Status;
use serde_json::{Value, json};

use crate::report::{Entry, Report};

pub(crate) fn json(report: &Report, is_listing: bool) -> Value {
    let test = |entry: &Entry| {
        let Entry { test, outcome, .. } = entry;
        let status = match is_listing && outcome.status == Status::Passed {
            true => json!("listed"),
            false => json!(outcome.status),
        };
        json!({
            "name": entry.name,
            "binary": entry.binary,
            "file": test.file,
            "line": Some(test.line).filter(|it| *it > 0),
            "suite": test.suite,
            "heading": test.heading,
            "tags": test.tags,
            "status": status,
            "duration": entry.is_measured.then_some(outcome.duration.as_secs_f64()),
            "assertions": entry.is_measured.then_some(outcome.assertions),
            "attempts": entry.is_measured.then_some(outcome.attempts),
            "error": outcome.failures.first(),
            "further_errors": outcome.failures.get(1..).unwrap_or_default(),
            "doubt": test.doubt,
            "notes": outcome.notes,
            "output": entry.output,
        })
    };
    let mut summary = json!(report.summary);
    summary["duration"] = report.duration.as_secs_f64().into();
    if is_listing {
        summary["passed"] = 0.into();
    }
    let tests = Vec::from_iter(report.entries.iter().map(test));
    let mut document =
        json!({"version": 1, "tests": tests, "summary": summary, "warnings": report.warnings});
    if let Some(covered) = &report.coverage {
        document["coverage"] = json!(covered);
    }
    document
}

/// For an attribute or for text. XML 1.0 cannot hold most control characters at all.
pub(crate) fn xml(text: &str) -> String {
    let escape = |it: char| match it {
        '<' | '>' | '&' | '"' | '\n' | '\r' | '\t' => format!("&#{};", u32::from(it)),
        ..' ' | '\u{fffe}' | '\u{ffff}' => '\u{fffd}'.into(),
        _ => it.into(),
    };
    text.chars().map(escape).collect()
}

pub(crate) fn junit(report: &Report) -> String {
    let counts = |entries: &[Entry]| {
        let count =
            |fits: fn(Status) -> bool| entries.iter().filter(|it| fits(it.outcome.status)).count();
        let (failures, skipped) = (count(Status::is_failure), count(|it| it == Status::Skipped));
        let time: f64 = entries
            .iter()
            .map(|it| it.outcome.duration.as_secs_f64())
            .sum();
        format!(
            r#"tests="{}" failures="{failures}" errors="0" skipped="{skipped}" time="{time:.3}""#,
            entries.len()
        )
    };
    let mut text = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {}>\n",
        counts(&report.entries)
    );
    for entries in report
        .entries
        .chunk_by(|a, b| (&a.binary, &a.test.suite) == (&b.binary, &b.test.suite))
    {
        let suite = entries[0]
            .test
            .suite
            .as_ref()
            .map(|it| format!(" {it}"))
            .unwrap_or_default();
        let suite = xml(&format!("{}{suite}", entries[0].binary));
        _ = writeln!(text, "<testsuite name=\"{suite}\" {}>", counts(entries));
        for entry in entries {
            let (name, file, line) = (xml(&entry.name), xml(&entry.test.file), entry.test.line);
            let (status, time) = (entry.outcome.status, entry.outcome.duration.as_secs_f64());
            _ = write!(
                text,
                r#"<testcase name="{name}" classname="{suite}" file="{file}" line="{line}" time="{time:.3}">"#
            );
            let (details, mut output) = (entry.details().join("\n"), entry.output.clone());
            let (message, all) = (
                xml(details.lines().next().unwrap_or_default()),
                xml(&details),
            );
            match status {
                Status::Passed => output.insert_str(0, &details),
                Status::Skipped => _ = write!(text, r#"<skipped message="{message}"/>"#),
                Status::Flaky => {
                    _ = write!(
                        text,
                        r#"<flakyFailure type="{status}" message="{message}">{all}</flakyFailure>"#
                    )
                }
                _ => {
                    _ = write!(
                        text,
                        r#"<failure type="{status}" message="{message}">{all}</failure>"#
                    )
                }
            }
            text.extend(
                (!output.is_empty()).then(|| format!("<system-out>{}</system-out>", xml(&output))),
            );
            text += "</testcase>\n";
        }
        text += "</testsuite>\n";
    }
    text + "</testsuites>\n"
}
