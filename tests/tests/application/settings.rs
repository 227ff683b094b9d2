//! The `app` section, its variables and `.env`.

use std::fs;

use serde_json::{Value, json};

use crate::{run, shop};

fn resolve(
    command: &str,
    app: &str,
    dotenv: &str,
    variables: &[(&str, &str)],
) -> (i32, String, String) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("c.json"), format!("{{\"app\": {app}}}")).unwrap();
    fs::write(dir.path().join(".env"), dotenv).unwrap();
    run(
        "fixture_program",
        dir.path(),
        &format!("{command} -c c.json"),
        variables,
    )
}

#[test]
fn the_file_gives_way_to_dotenv_then_variables_then_options() {
    let file = r#"{"signing": "a", "page_size": 1, "offset": -1, "mode": "safe", "limits": {"a": 0.5},
        "store": {"kind": "Disk", "path": "p"}}"#;
    let dotenv = "MY_SHOP_PAGE_SIZE=2\nMY_SHOP_MAIL_HOST=mx\nMY_SHOP_TAGS=a, b\nMY_SHOP_DATABASE_URL=x\nREACTOR_BIND_PORT=9";
    let variables = [
        ("MY_SHOP_PAGE_SIZE", "3"),
        ("DATABASE_URL", "sqlite:y"),
        ("MY_SHOP_OFFSET", ""),
    ];
    let size = |command, dotenv, variables| {
        let all: Value =
            serde_json::from_str(&resolve(command, file, dotenv, variables).1).unwrap();
        all["app"]["page_size"].clone()
    };
    let sizes = [
        size("config", "", &[]),
        size("config", dotenv, &[]),
        size("config", dotenv, &variables),
        size("config --page-size 4", dotenv, &variables),
    ];
    assert_eq!(sizes, [1, 2, 3, 4]);
    assert!(
        resolve("config --verbose", file, dotenv, &[])
            .1
            .contains("\"verbose\": true")
    );
    assert!(
        resolve("config", file, dotenv, &[])
            .1
            .contains("\"bind_port\": 9,")
    );
    let (code, shown, _) = resolve("user show", file, dotenv, &variables);
    assert_eq!(
        (code, shown.trim()),
        (
            3,
            "Settings { signing: (hidden), page_size: 3, offset: -1, verbose: false, tags: [\"a\", \"b\"], \
             limits: {\"a\": 0.5}, mode: Some(Safe), mail: Some(Mail { host: \"mx\", password: None }), \
             store: Some(Disk { path: \"p\" }), database_url: Some(\"sqlite:y\"), bind: None, by_id: None, relays: None }"
        )
    );
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (app, dotenv, message) in [
        (
            r#"{"page_size": 300}"#,
            "",
            "c.json:1:23: app.page_size is 300, but must be a whole number from 0 to 255",
        ),
        (
            r#"{"mode": "slow"}"#,
            "",
            "c.json:1:18: app.mode is \"slow\", but must be one of Fast, Safe",
        ),
        (
            r#"{"mail": {}}"#,
            "",
            "c.json:1:18: app.mail.host is missing; set it in the config file or as MY_SHOP_MAIL_HOST",
        ),
        (
            r#"{"bind": "here"}"#,
            "",
            "c.json:1:18: app.bind is invalid: invalid socket address",
        ),
        (
            r#"{"page_sise": 1}"#,
            "",
            "c.json:1:10: unknown key app.page_sise is ignored; did you mean page_size?",
        ),
        (
            "{}",
            "\nMY_SHOP_OFFSET=far",
            ".env:2:1: MY_SHOP_OFFSET: app.offset is \"far\", but must be a whole number from -2147483648",
        ),
        (
            "{}",
            "MY_SHOP_OFSET=1",
            "unknown variable MY_SHOP_OFSET is ignored; did you mean MY_SHOP_OFFSET?",
        ),
    ] {
        let (code, _, error) = resolve(
            "validate --strict",
            app,
            dotenv,
            &[("MY_SHOP_SIGNING", "a")],
        );
        assert!(
            code == 1 && error.contains(message),
            "{app} {dotenv}: {error}"
        );
    }
}

#[test]
fn secrets_are_never_shown() {
    for (app, is_valid) in [
        (
            r#"{"signing": "s3cret", "mail": {"host": "h", "password": "s3cret"}}"#,
            true,
        ),
        (
            r#"{"signing": "a", "database_url": "postgres://ada:s3cret@db/shop"}"#,
            true,
        ),
        (
            r#"{"signing": "a", "store": {"kind": "Bucket", "login": "s3cret"}}"#,
            true,
        ),
        (r#"{"signing": ["s3cret"]}"#, false),
        (r#"{"signing": s3cret}"#, false),
        (r#"{"signing": "a", "mail": "s3cret"}"#, false),
        (r#"{"signing": "a", "store": "s3cret"}"#, false),
        (
            r#"{"signing": "a", "page_size": "postgres://ada:s3cret@db"}"#,
            false,
        ),
    ] {
        let (code, shown, error) = resolve("config", app, "", &[]);
        assert_eq!(code == 0, is_valid, "{app}: {error}");
        assert!(
            !(shown.clone() + &error).contains("s3cret"),
            "{shown}{error}"
        );
        assert!(
            !is_valid
                || shown.contains("\"signing\": \"(hidden)\"") && shown.contains("\"offset\": 0")
        );
    }
}

#[test]
fn secrets_in_variables_are_never_shown_and_an_empty_variable_is_not_set() {
    for (line, is_valid) in [
        (r#"MY_SHOP_BY_ID={"1": "s3cret"}"#, true),
        (
            r#"MY_SHOP_RELAYS=[{"host": "h", "pasword": "s3cret"}]"#,
            true,
        ),
        (r#"MY_SHOP_RELAYS=["s3cret"]"#, false),
    ] {
        let dotenv = format!("MY_SHOP_SIGNING=a\n{line}");
        let (code, shown, error) = resolve("config", "{}", &dotenv, &[("MY_SHOP_SIGNING", "")]);
        assert!(
            (code == 0) == is_valid && !(shown.clone() + &error).contains("s3cret"),
            "{shown}{error}"
        );
    }
    let file = r#"{"signing": "a", "by_id": {"7": "b"}}"#;
    assert!(
        resolve("user show", file, "", &[])
            .1
            .contains("by_id: Some({7: (hidden)})")
    );
}

#[test]
fn the_schema_has_the_section() {
    let dir = tempfile::tempdir().unwrap();
    let schema: Value =
        serde_json::from_str(&run("fixture_program", dir.path(), "schema", &[]).1).unwrap();
    let size = &schema["properties"]["app"]["properties"]["page_size"];
    assert_eq!(
        (&size["maximum"], &size["description"]),
        (&json!(255), &json!("how many on a page"))
    );
    assert!(schema["properties"]["bind_port"].is_object());
}

#[test]
fn a_reload_takes_new_settings_or_keeps_the_old() {
    let mut server = shop().start();
    fs::write(server.dir().join(".env"), "MY_SHOP_OFFSET=-5\r\n").unwrap();
    assert!(
        server
            .reload(json!({"app": {"page_size": 9}}))
            .status
            .success()
    );
    assert!(
        !server
            .reload(json!({"app": {"page_size": 999}}))
            .status
            .success()
    );
    assert!(
        server
            .get("/settings")
            .text()
            .contains("page_size: 9, offset: -5")
    );
    assert!(!server.log().contains("s3cret"));
}
