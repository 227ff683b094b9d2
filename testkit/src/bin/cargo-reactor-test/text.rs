//! The report for a person.

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use reactor_test::plugin::Status;

use crate::options::Options;
use crate::report::{Entry, Report};

pub(crate) struct Printer<'p> {
    options: &'p Options,
    has_colours: bool,
    /// That of the last entry that was printed.
    heading: String,
}

impl<'p> Printer<'p> {
    pub(crate) fn new(options: &'p Options) -> Self {
        let is_forbidden =
            options.is_plain || std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty());
        let is_forced = std::env::var_os("CARGO_TERM_COLOR").is_some_and(|it| it == "always");
        Self {
            options,
            has_colours: !is_forbidden && (is_forced || std::io::stdout().is_terminal()),
            heading: String::new(),
        }
    }

    /// A reader that has gone changes nothing of the result.
    pub(crate) fn line(&self, text: impl Display) {
        _ = writeln!(std::io::stdout(), "{text}");
    }

    fn paint(&self, code: u8, text: impl Display) -> String {
        match self.has_colours {
            true => format!("\x1b[{code}m{text}\x1b[0m"),
            false => text.to_string(),
        }
    }

    fn status(&self, status: Status, text: impl Display) -> String {
        match status {
            Status::Passed => self.paint(32, text),
            _ => self.paint(if status.is_failure() { 31 } else { 33 }, text),
        }
    }

    fn indented(&self, width: usize, text: &str) {
        text.lines()
            .for_each(|line| self.line(format_args!("{:width$}{line}", "")));
    }

    /// One line as it comes. The details of failures wait for the summary.
    pub(crate) fn entry(&mut self, entry: &Entry) {
        let (options, outcome, test) = (self.options, &entry.outcome, &entry.test);
        if options.is_json || options.is_quiet && !options.is_listing {
            return;
        }
        let parts = [
            Some(&entry.binary),
            test.suite.as_ref(),
            test.heading.as_ref(),
        ];
        let heading = Vec::from_iter(parts.into_iter().flatten().map(String::as_str)).join(" › ");
        if heading != self.heading {
            self.line(format_args!("\n{}", self.paint(1, &heading)));
            self.heading = heading;
        }
        if options.is_listing && !outcome.status.is_failure() {
            let tags = String::from_iter(test.tags.iter().map(|it| format!(" #{it}")));
            return self.line(format_args!(
                "  {}  {}:{}{tags}",
                entry.name, test.file, test.line
            ));
        }
        let mut line = format!(
            "  {} {}",
            self.status(outcome.status, format_args!("{:10}", outcome.status)),
            entry.name
        );
        line.extend((outcome.attempts > 1).then(|| format!(" ({} attempts)", outcome.attempts)));
        if options.is_verbose && entry.is_measured {
            line += &self.paint(
                2,
                format_args!(
                    "  {:.1?}, {} assertions",
                    outcome.duration, outcome.assertions
                ),
            );
        }
        self.line(line);
        if !outcome.status.is_failure() {
            entry.details().iter().for_each(|it| self.indented(13, it));
            self.indented(
                13,
                if options.is_verbose {
                    &entry.output
                } else {
                    ""
                },
            );
        }
    }

    pub(crate) fn summary(&self, report: &Report) {
        let failures = Vec::from_iter(
            report
                .entries
                .iter()
                .filter(|it| it.outcome.status.is_failure()),
        );
        for entry in &failures {
            let status = entry.outcome.status;
            self.line(format_args!(
                "\n{} {}",
                self.status(status, format_args!("{status}:")),
                entry.name
            ));
            entry.details().iter().for_each(|it| self.indented(2, it));
            if entry.is_measured && !entry.output.is_empty()
                || !entry.output.trim_start().starts_with("thread '") && !entry.output.is_empty()
            {
                self.line("  its output:");
                self.indented(4, &entry.output);
            }
        }
        for warning in &report.warnings {
            self.line(format_args!("\n{} {warning}", self.paint(33, "warning:")));
        }
        if let Some(covered) = &report.coverage {
            self.line(format_args!("\n{covered}"));
        }
        if let Some(folder) = &report.profiles {
            self.line(format_args!("\nProfiles are in {}", folder.display()));
        }
        let it = report.summary;
        if self.options.is_listing && failures.is_empty() {
            return self.line(format_args!("\n{} tests", it.total));
        }
        let mut counts = vec![
            format!("{} passed", it.passed),
            format!("{} failed", it.failed),
        ];
        let others = [
            (it.flaky, "flaky"),
            (it.incomplete, "incomplete"),
            (it.skipped, "skipped"),
        ];
        counts.extend(
            others
                .iter()
                .filter(|it| it.0 > 0)
                .map(|(count, word)| format!("{count} {word}")),
        );
        let status = if failures.is_empty() {
            Status::Passed
        } else {
            Status::Failed
        };
        self.line(format_args!(
            "\n{}, in {:.2?}",
            self.status(status, counts.join(", ")),
            report.duration
        ));
    }
}
