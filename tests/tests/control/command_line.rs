//! Arguments, messages and exit codes.

use serde_json::{Value, json};

use crate::site::{Site, run};

#[test]
fn help_and_version_have_every_spelling() {
    let site = Site::new();
    for line in ["", "help", "-h", "--help", "help start", "stop -h"] {
        assert!(
            run(&mut site.bare(line))
                .ok()
                .starts_with("Usage: server_runner "),
            "{line}"
        );
    }
    let version = format!("reactor_server version {}\n", env!("CARGO_PKG_VERSION"));
    for line in ["version", "-v", "--version"] {
        assert_eq!(run(&mut site.bare(line)).ok(), version);
    }
    for line in ["version -V", "-V", "--version-verbose"] {
        let text = run(&mut site.bare(line)).ok();
        assert!(
            text.starts_with(&format!("{version}  Compiler:  rustc ")),
            "{text}"
        );
        assert!(text.contains("\n  Platform:") && text.contains("\n  Features:"));
    }
}

#[test]
fn a_mistake_on_the_command_line_is_exit_2_and_is_named() {
    let site = Site::new();
    let cases = [
        ("strat", "did you mean start?"),
        ("-p 80", "a command, such as start"),
        ("config --nope", "no option --nope"),
        ("config -p 70000", "from 0 to 65535"),
        ("config -w -1", "from 0 to 4096"),
        ("config -l loud", "one of trace, debug"),
        ("config -H example.com", "IPv4 or IPv6"),
        ("config -d", "no option -d"),
        ("config extra", "extra"),
        ("validate -P /x", "only with --daemonize"),
        ("start -di -P x", "exclude each other"),
        ("completions csh", "bash"),
    ];
    for (line, reason) in cases {
        let ran = run(&mut site.bare(line));
        assert!(
            ran.code == Some(2) && ran.stdout.is_empty() && ran.stderr.contains(reason),
            "{line}: {ran:?}"
        );
    }
}

#[test]
fn the_printed_config_has_every_layer_and_reads_back() {
    let site = Site::new();
    std::fs::create_dir(site.path("config")).unwrap();
    site.write(
        "config/server.json",
        r#"{"bind_port": 1, "max_connections": 2, "idle_timeout_sec": 3}"#,
    );
    let mut command = site.bare("config --port=9090 -ldebug -w2");
    let printed = run(command
        .env("REACTOR_BIND_PORT", "4")
        .env("REACTOR_MAX_CONNECTIONS", "5"))
    .ok();
    let config: Value = serde_json::from_str(&printed).unwrap();
    let values = [
        "/bind_port",
        "/max_connections",
        "/idle_timeout_sec",
        "/worker_threads",
        "/log/level",
    ];
    assert_eq!(
        json!(values.map(|key| config.pointer(key))),
        json!([9090, 5, 3, 2, "debug"])
    );

    site.write("again.json", &printed);
    assert_eq!(run(&mut site.bare("config -c again.json")).ok(), printed);
    assert_eq!(
        run(&mut site.bare("validate -c again.json")).ok(),
        "Configuration is valid.\n"
    );
}

#[test]
fn validate_names_the_place_of_what_only_a_start_would_find() {
    let site = Site::new();
    let validate = |line| run(&mut site.bare(&format!("validate {line}")));
    validate("-c missing.json").fails_with("cannot read the config file missing.json");
    validate("-d").fails_with("log.file must be an absolute path");
    validate("-d -c c.json -P relative.pid").fails_with("absolute");
    validate("-d -c c.json").ok();
    site.write(
        "tls.json",
        r#"{"tls": {"enabled": true,
"cert_file": "none.pem", "key_file": "none.pem"}}"#,
    );
    validate("-c tls.json").fails_with("tls.json:2:");
    site.write("user.json", r#"{"user": "no such one"}"#);
    validate("-c user.json").fails_with("no such user");
}

#[test]
fn every_command_says_when_nothing_runs() {
    let site = Site::new();
    for line in [
        "status",
        "stop",
        "stop --wait",
        "reload",
        "reload --wait",
        "upgrade",
        "pause",
        "resume",
        "monitor",
    ] {
        let ran = site.run(line);
        assert_eq!(
            (ran.code, ran.stdout.as_str()),
            (Some(1), "reactor_server is not running\n"),
            "{line}"
        );
    }
    let ran = site.run("status --json");
    assert_eq!(
        (ran.code, serde_json::from_str(&ran.stdout).unwrap()),
        (Some(1), json!({"running": false}))
    );
}

#[test]
fn a_daemon_serves_a_root_that_is_relative_to_where_it_started() {
    let site = Site::new();
    std::fs::create_dir(site.path("public")).unwrap();
    site.write("public/a.txt", "from disk");
    site.run("start -d --root missing").fails_with("--root: ");
    site.run("start -d --root public").ok();
    site.run("upgrade").ok();
    assert_eq!(site.get("/a.txt"), "from disk");
}

#[test]
fn validate_names_its_file_and_can_be_strict() {
    let site = Site::new();
    let validate = |line: &str| {
        let output = site.bare(&format!("validate {line}")).output().unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    let (code, said) = validate("--strict -H localhost");
    assert!(
        code == Some(0) && said.starts_with("No config file was read"),
        "{said}"
    );
    let read = format!("Read {}\n", site.path("c.json").display());
    assert_eq!(validate("--strict -c c.json"), (Some(0), read));
    site.write("c.json", r#"{"bind_prot": 1}"#);
    assert_eq!(validate("-c c.json").0, Some(0));
    let (code, said) = validate("--strict -c c.json");
    assert!(code == Some(1) && said.contains("bind_prot"), "{said}");
}
