//! The schema, the man page, the completions and the manual agree with the program.

use std::fs;

use reactor_tests::repository;
use serde_json::Value;

use crate::site::{Site, run};

fn project_text(name: &str) -> String {
    fs::read_to_string(repository().join(name)).unwrap()
}

#[test]
fn the_shipped_schema_is_current() {
    let printed = run(&mut Site::new().bare("schema")).ok();
    assert!(
        printed == project_text("config/server.schema.json"),
        "run: cargo run -- schema > config/server.schema.json"
    );
}

#[test]
fn every_command_and_option_is_in_the_man_page_the_completions_and_the_manual() {
    let site = Site::new();
    let output = |line: &str| run(&mut site.bare(line)).ok();
    let summary = output("help");
    let listed = summary
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1);
    let mut words = Vec::new();
    for command in listed
        .map_while(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
    {
        let help = output(&format!("help {command}"));
        let options = help
            .split([' ', ',', '[', ']', '\n'])
            .filter(|word| word.starts_with("--"));
        words.extend(
            options
                .filter(|word| !matches!(*word, "--" | "--help"))
                .map(str::to_owned),
        );
        words.push(command.to_owned());
    }
    assert!(words.iter().any(|word| word == "--no-stats-endpoint"));
    let documents = [
        output("man").replace("\\-", "-"),
        output("completions bash"),
        output("completions zsh"),
        output("completions fish").replace(" -l ", " --"),
        project_text("docs/command-line.md"),
    ];
    for (document, word) in documents
        .iter()
        .flat_map(|it| words.iter().map(move |word| (it, word)))
    {
        assert!(
            document.contains(word),
            "{word} is not in {}",
            &document[..40]
        );
    }
}

#[test]
fn every_key_and_variable_is_in_the_manual() {
    let manual = project_text("docs/configuration.md");
    let mut unvisited =
        vec![serde_json::from_str::<Value>(&project_text("config/server.schema.json")).unwrap()];
    while let Some(schema) = unvisited.pop() {
        for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
            let named = [format!("`{key}`"), format!(".{key}`"), format!("{key}.")];
            assert!(named.iter().any(|name| manual.contains(name)), "{key}");
            unvisited.extend([inner.clone(), inner["items"].clone()]);
        }
    }
    let page = run(&mut Site::new().bare("man")).ok();
    for variable in page
        .lines()
        .filter_map(|line| line.strip_prefix("\\fBREACTOR_")?.strip_suffix("\\fR"))
    {
        assert!(
            manual.contains(&format!("`REACTOR_{variable}`")),
            "{variable}"
        );
    }
}
