use std::fs;

use reactor_server::config::TlsVersion;

use super::*;

const CLEAN: &str = "{\n\"bind_port\": 9090,\n\"log\": {\"level\": \"debug\", \"file\": \"/tmp/журнал 📓.log\"}\n}\n";

fn load_with(bytes: &[u8], environment: &[(&str, &str)], mut flags: Flags) -> Result<Settings> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.json");
    fs::write(&path, bytes).unwrap();
    flags.file = Some(path);
    let mut source = Source::new(flags, None);
    source.environment = environment
        .iter()
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    let prefix = format!("{}/", folder.path().display());
    source
        .load()
        .map_err(|failure| Failure(failure.0.replace(&prefix, "")))
}

fn load(text: impl AsRef<[u8]>) -> Result<Settings> {
    load_with(text.as_ref(), &[], Flags::default())
}

fn error(text: impl AsRef<[u8]>) -> String {
    load(text).unwrap_err().0
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_config() {
    let expected = load(CLEAN).unwrap().config;
    assert_eq!(expected.log.file, Path::new("/tmp/журнал 📓.log"));
    let commented = format!(
        "// settings\n{}",
        CLEAN.replace("9090,", "9090, /* port */")
    );
    let mut variants: Vec<Vec<u8>> = [
        commented.replace('\n', "\r\n"),
        commented.replace('\n', "\r"),
        CLEAN.replace("}\n}", ",},\n}"),
        CLEAN.replace("debug", "DEBUG"),
        CLEAN.replace("9090", "\"9090\""),
        CLEAN.replace("9090", "9090.0"),
        CLEAN.replace("9090", "9.09e3"),
        CLEAN.replacen('{', "{\"$schema\": \"x\", \"_note\": 1, \"_note\": 2,", 1),
        format!("{CLEAN}\u{1a}"),
    ]
    .map(String::into_bytes)
    .into();
    for text in [CLEAN.to_owned(), format!("\u{feff}{CLEAN}")] {
        variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        variants.push(
            text.chars()
                .map(u32::from)
                .flat_map(u32::to_le_bytes)
                .collect(),
        );
        variants.push(
            text.chars()
                .map(u32::from)
                .flat_map(u32::to_be_bytes)
                .collect(),
        );
        variants.push(text.into_bytes());
    }
    for bytes in variants {
        let settings = load(&bytes).unwrap();
        assert_eq!(settings.config, expected, "{}", bytes.escape_ascii());
        assert!(settings.warnings.is_empty());
    }
}

#[test]
fn errors_name_the_place_the_key_the_value_and_what_is_allowed() {
    let cases = [
        (
            "{\n  \"bind_port\": 70000}",
            "c.json:2:16: bind_port is 70000, but must be a whole number from 0 to 65535",
        ),
        (
            r#"{"max_connections": -1}"#,
            "c.json:1:21: max_connections is -1, but must be a whole number, 0 or more",
        ),
        (
            r#"{"max_connections": 10.000}"#,
            "max_connections is 10.000, but must be a whole number",
        ),
        (
            r#"{"max_connections": null}"#,
            "max_connections is null, but",
        ),
        (
            r#"{"log": {"level": "loud"}}"#,
            "log.level is \"loud\", but must be one of trace, debug, info,",
        ),
        (
            r#"{"bind_host": "web1"}"#,
            "bind_host is \"web1\", but must be an IPv4 or IPv6 address",
        ),
        (
            r#"{"http2": {"max_concurrent_streams": 4294967296}}"#,
            "from 1 to 4294967295",
        ),
        (r#"{"log": true}"#, "log is true, but must be an object"),
        (
            r#"{"tls": {"enabled": true}}"#,
            "c.json:1:9: tls.cert_file must name a PEM file",
        ),
        (
            r#"{"trusted_proxies": ["::1", "10/8"]}"#,
            "c.json:1:29: trusted_proxies[1] is \"10/8\", but must be an address",
        ),
        (
            r#"{"listeners": [{"address": "unix:/a", "mode": 660}]}"#,
            "mode is 660, but must be a string",
        ),
        (
            r#"{"listeners": [{"address": "127.0.0.1:8080"}]}"#,
            "must differ from every other",
        ),
        (
            r#"{"routes": [{"echo": {}}]}"#,
            "c.json:1:13: routes[0].path is missing",
        ),
        (
            r#"{"routes": [{"path": "/", "ecko": {}}]}"#,
            "routes[0] must have exactly one of",
        ),
        (
            r#"{"routes": [{"path": "/", "ecko": {}}]}"#,
            "did you mean echo?",
        ),
        (
            r#"{"routes": [{"path": "/", "redirect": {"to": "/a", "status": 200}}]}"#,
            "one of 301, 302,",
        ),
        (
            r#"{"routes": [{"path": "/", "echo": {}, "headers": {"A": "1\r\nB: 2"}}]}"#,
            "routes[0].headers.A is \"1\\r\\nB: 2\", but must not",
        ),
        (
            r#"{"routes": [{"path": "/", "echo": {}, "headers": {"Content-Length": "1"}}]}"#,
            "only the server may set",
        ),
        (
            "{\"user\": \"a\",\n\"user\": \"b\"}",
            "c.json:2:1: user is a duplicate of the key on line 1",
        ),
        (" // nothing\n", "c.json:1:1: the file is empty"),
        ("[]", "c.json:1:1: the config must be an object"),
        ("{\n“user”: 1}", "c.json:2:1: invalid JSON"),
        ("{\"user\": \"a\"\n\"group\": \"b\"}", "expected comma"),
    ];
    for (text, expected) in cases {
        let error = error(text);
        assert!(error.contains(expected), "{text} gave: {error}");
    }
    assert_eq!(error(r#"{"bind_port": -1, "user": 0}"#).lines().count(), 2);
}

#[test]
fn a_legacy_encoding_is_refused_at_its_first_byte() {
    assert_eq!(
        error(b"{\r\n\"user\": \"ren\xe9\"}"),
        "c.json:2:13: the text here is not valid UTF-8; save the file as UTF-8"
    );
}

#[test]
fn size_nesting_and_messages_are_bounded() {
    assert!(error(vec![b' '; (16 << 20) + 1]).contains("at most 16 MiB"));
    assert!(error(format!("{{\"x\": {}", "[".repeat(100_000))).contains("nesting depth"));
    let repeated = format!("{{{}}}", "\"user\": \"\",".repeat(10_000));
    assert_eq!(error(repeated).lines().count(), MAX_MESSAGES);
}

#[test]
fn no_cut_or_damaged_file_panics() {
    let bytes = CLEAN.as_bytes();
    for at in 0..bytes.len() - 1 {
        assert!(error(&bytes[..at]).starts_with("c.json:"));
        for byte in [0, b'"', b'\\', b'/', 0xff] {
            let damaged = [&bytes[..at], &[byte], &bytes[at + 1..]].concat();
            assert!(
                load(damaged)
                    .err()
                    .is_none_or(|error| error.0.starts_with("c.json:"))
            );
        }
    }
}

#[test]
fn an_unknown_key_suggests_the_nearest() {
    let cases = [
        ("bind_prot", "bind_port"),
        ("port", "bind_port"),
        ("workers", "worker_threads"),
        ("log_level", "log.level"),
        ("cert_file", "tls.cert_file"),
        ("maxConnections", "max_connections"),
    ];
    for (written, meant) in cases {
        let warnings = load(format!("{{\"{written}\": 1}}")).unwrap().warnings;
        let expected =
            format!("c.json:1:2: unknown key {written} is ignored; did you mean {meant}?");
        assert!(warnings[0].ends_with(&expected), "{warnings:?}");
    }
}

#[test]
fn a_protection_that_is_not_implemented_is_refused_only_when_on() {
    assert!(error(r#"{"auth": {"enabled": true}}"#).contains("auth is switched on"));
    assert!(error(r#"{"upstreams": [{"name": "a"}]}"#).contains("upstreams is switched on"));
    let off = load(r#"{"auth": {"enabled": false, "issuers": {}}, "upstreams": []}"#).unwrap();
    assert!(off.warnings.is_empty());
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    let environment = [
        ("REACTOR_BIND_PORT", "1002"),
        ("REACTOR_LOG_LEVEL", "Warn"),
        ("REACTOR_LOG_FILE", ""),
        ("REACTOR_HTTP2_ENABLED", "NO"),
        ("REACTOR_WORKER_THREADS", ""),
    ];
    let flags = Flags {
        port: Some(1003),
        ..Flags::default()
    };
    let config = load_with(CLEAN.as_bytes(), &environment, flags)
        .unwrap()
        .config;
    assert_eq!((config.bind_port, config.log.level), (1003, LogLevel::Warn));
    assert_eq!(
        (config.http2.enabled, config.log.file),
        (false, PathBuf::new())
    );

    let wrong = load_with(b"{}", &[("REACTOR_TLS_ENABLED", "maybe")], Flags::default());
    assert_eq!(
        wrong.unwrap_err().0,
        "REACTOR_TLS_ENABLED: tls.enabled is \"maybe\", but must be true or false"
    );
    assert!(
        VARIABLES
            .iter()
            .all(|(_, key)| schema::of_key(key).is_object())
    );
}

#[test]
fn a_printed_config_reads_back_the_same() {
    let text = r#"{"tls": {"min_version": 1.3}, "trusted_proxies": ["10.0.0.1", "::ffff:10.0.0.0/104"],
        "listeners": [{"address": "unix:/a", "mode": "660"}, {"address": "[::1]:80"}],
        "rate_limit": {"zones": [{"name": "a", "rate": 0.5, "key_type": "client_ip+header:X-Key"}]},
        "routes": [{"path": "/", "host": null, "proxy": {"upstreams": ["http://a"]}}]}"#;
    let config = load(text).unwrap().config;
    assert_eq!(config.tls.min_version, TlsVersion::V1_3);
    assert_eq!(config.listeners[0].mode.unwrap().bits(), 0o660);
    assert!(config.trusted_proxies[1].contains([10, 9, 9, 9].into()));
    assert_eq!(load(json!(config).to_string()).unwrap().config, config);
}

#[test]
fn restart_only_settings_keep_their_values() {
    let mut settings = load(r#"{"max_connections": 7, "http2": {"enabled": false}}"#).unwrap();
    settings.keep_restart_only(&Config::default());
    assert_eq!(
        (
            settings.config.max_connections,
            settings.config.http2.enabled
        ),
        (7, true)
    );
    assert_eq!(
        settings.warnings,
        ["skipped http2.enabled: a change to it needs a restart or an upgrade"]
    );
}

#[test]
fn an_unknown_key_that_looks_like_a_protection_is_an_error() {
    let route = |key: &str| format!(r#"{{"routes": [{{"path": "/", "echo": {{}}, {key}}}]}}"#);
    assert_eq!(
        error(route(r#""method": ["GET"]"#)),
        "c.json:1:39: unknown key routes[0].method looks like a protection, and would protect \
         nothing; did you mean methods?"
    );
    for text in [
        route(r#""auth": {"user": "a"}"#),
        route(r#""whitelist": []"#),
        r#"{"routes": [{"path": "/", "files": {"root": ".", "deny": "all"}}]}"#.into(),
        r#"{"tls": {"client_atuh": "required"}}"#.into(),
    ] {
        assert!(error(&text).contains("looks like a protection"), "{text}");
    }
    for key in [
        r#""auth": false"#,
        r#""auth": {"enabled": false}"#,
        r#""author": "a""#,
    ] {
        assert_eq!(load(route(key)).unwrap().warnings.len(), 1, "{key}");
    }
}

#[test]
fn rate_limit_variables_apply_and_unknown_ones_warn() {
    let environment = [
        ("REACTOR_RATE_LIMIT_ENABLED", "Yes"),
        ("REACTOR_RATE_LIMIT_DRY_RUN", "1"),
        ("REACTOR_RATE_LIMIT_STATUS_CODE", "503"),
        ("REACTOR_BIND_HOST", "localhost"),
        ("REACTOR_BIND_PROT", "1"),
        ("REACTOR_START_DIR", "/"),
    ];
    let settings = load_with(b"{}", &environment, Flags::default()).unwrap();
    let limit = &settings.config.rate_limit;
    assert_eq!(
        (limit.enabled, limit.dry_run, limit.status_code),
        (true, true, 503)
    );
    assert_eq!(settings.config.bind_host.to_string(), "127.0.0.1");
    assert_eq!(
        settings.warnings,
        ["unknown variable REACTOR_BIND_PROT is ignored; did you mean REACTOR_BIND_PORT?"]
    );
}
