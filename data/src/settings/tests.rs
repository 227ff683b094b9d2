use super::*;

fn describe(settings: &Settings) -> String {
    match settings.target(Path::new("/app")) {
        Ok(Target::Sqlite(path)) => format!("{path:?}"),
        Ok(Target::Server(it)) => {
            let (password, tls) = (it.password.expose(), it.tls.as_ref().map(|it| it.0));
            format!(
                "{it} {}:{password}/{} {tls:?} {}",
                it.user, it.database, it.statements
            )
        }
        Err(error) => error.to_string(),
    }
}

#[test]
fn urls_are_read_as_services_hand_them_out() {
    for (url, expected) in [
        (
            "postgres://u:p%40%2F+w@db.test/app",
            "PostgreSQL at db.test:5432 u:p@/+w/app Some(Preferred) 256",
        ),
        (
            "'postgresql://u:p@s#s@[::1]:6543/a%20b?sslmode=require&pgbouncer=true'\n",
            "PostgreSQL at [::1]:6543 u:p@s#s/a b Some(Required) 0",
        ),
        (
            "postgresql://u@[::1]?sslmode=disable",
            "PostgreSQL at [::1]:5432 u:/u None 256",
        ),
        (
            "postgresql://u@%2Frun%2Fpg:5433/app",
            "PostgreSQL at /run/pg/.s.PGSQL.5433 u:/app None 256",
        ),
        (
            "postgres://u:p@/app?host=/cloudsql/a:b:c",
            "PostgreSQL at /cloudsql/a:b:c/.s.PGSQL.5432 u:p/app None 256",
        ),
        (
            "postgres://h/app?user=a@b&password=p&sslrootcert=system",
            "PostgreSQL at h:5432 a@b:p/app Some(Required) 256",
        ),
        (
            "mysql://u:p@h/app?ssl-mode=VERIFY_IDENTITY&reconnect=true",
            "MySQL at h:3306 u:p/app Some(Required) 256",
        ),
        (
            "mariadb://u@localhost/app?socket=/run/m.sock",
            "MySQL at /run/m.sock u:/app None 256",
        ),
        ("sqlite:data/a.db", "Some(\"/app/data/a.db\")"),
        ("sqlite://a.db?mode=rwc", "Some(\"/app/a.db\")"),
        ("sqlite:///var/a.db", "Some(\"/var/a.db\")"),
        ("sqlite::memory:", "None"),
    ] {
        assert_eq!(describe(&Settings::from_url(url)), expected);
    }
}

#[test]
fn a_mistake_is_named_without_the_password() {
    for (url, expected) in [
        ("postgres://u:s3/cret@h/app", "%2F"),
        ("postgres://u:s3?cret@h/app", "%3F"),
        ("postgres://u:s3cret/app", "port is not a number"),
        ("u:s3cret@h", "must begin with"),
        ("postgres://u:s3cret@a,b/app", "one host"),
        ("postgres://u:s3cret@h?sslmode=on", "sslmode must be"),
        ("postgres://u:s3cret@h?sslmode=verify-ca", "needs a CA file"),
        ("postgres://u:s3cret@h?sslcrl=x", "may be a protection"),
        (
            "postgres://u:s3cret@h?sslrootcert=none.pem",
            "/app/none.pem",
        ),
    ] {
        let settings = Settings::from_url(url);
        let message = describe(&settings);
        assert!(message.contains(expected), "{url}: {message}");
        assert!(
            !format!("{message} {settings:?}").contains("cret@") && !message.contains("s3"),
            "{message}"
        );
    }
}

#[test]
fn keys_fill_in_what_a_url_leaves_out() {
    let mut settings = Settings::default();
    assert_eq!(describe(&settings), "Some(\"/app/database/app.sqlite3\")");
    (settings.host, settings.user, settings.password) =
        (Some("h".into()), Some("u".into()), Some("p".into()));
    assert!(describe(&settings).contains("DB_CONNECTION"));
    settings.connection = Some("pgsql".into());
    assert_eq!(
        describe(&settings),
        "PostgreSQL at h:5432 u:p/u Some(Preferred) 256"
    );
    settings.url = Some("mysql://other/app".into());
    assert_eq!(
        describe(&settings),
        "MySQL at other:3306 u:p/app Some(Preferred) 256"
    );
}
