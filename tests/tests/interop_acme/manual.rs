//! The manual's site, with Django behind it, and curl and Chromium before it.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use reactor_tests::{Background, Setup, free_port, output_of, repository, until};
use serde_json::{Value, json};

use crate::pebble::Pebble;

const DJANGO: &str = r#"
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["site.test"], SECRET_KEY="x")
urlpatterns = [path("", lambda request: HttpResponse(f"{request.scheme} {len(request.body)} " * 500))]
application = get_wsgi_application()
"#;

#[test]
fn the_site_example_works_as_written() {
    let (pebble, setup, django) = (
        Pebble::start(json!({})),
        Setup::runner(),
        format!("127.0.0.1:{}", free_port()),
    );
    let page = fs::read_to_string(repository().join("docs/sites.md")).unwrap();
    let example = page
        .split("```json\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let local = [
        ("example.com", "site.test"),
        ("/etc/reactor_server/", ""),
        ("/srv/", ""),
        ("127.0.0.1:8000", &django),
    ];
    let example = local
        .iter()
        .fold(example.to_owned(), |text, it| text.replace(it.0, it.1));

    let dir = setup.dir().to_owned();
    let run = |program| {
        let mut command = Command::new(program);
        command.current_dir(&dir);
        command
    };
    fs::create_dir(dir.join("staff")).unwrap();
    fs::write(
        dir.join("staff/index.html"),
        "<title>Staff</title>".to_owned() + &"<p>words".repeat(999),
    )
    .unwrap();
    fs::write(dir.join("app.py"), DJANGO).unwrap();
    output_of(run("htpasswd").args(["-cbB", "users", "ann", "sésame"]));
    let gunicorn =
        Background::start(run("gunicorn").args(["--log-level", "error", "-b", &django, "app"]));
    until("Django listens", || TcpStream::connect(&django).is_ok());
    let _server = setup
        .config(serde_json::from_str(&example).unwrap())
        .config(pebble.overrides())
        .start();
    pebble.wait_for("site.test");

    let url = |path| format!("http://site.test:{}{path}", pebble.http_port);
    let curl = |arguments: &[&str]| {
        let mut curl = run("curl");
        curl.args([
            "-sSL",
            "-m",
            "60",
            "--noproxy",
            "*",
            "--connect-to",
            "::127.0.0.1:",
            "--compressed",
            "-i",
            "--cacert",
        ]);
        output_of(curl.arg(&pebble.root_file).args(arguments))
    };
    let posted = curl(&[
        "--http1.1",
        "-H",
        "Transfer-Encoding: chunked",
        "-d",
        "seven!!",
        &url("/"),
    ])
    .to_lowercase();
    assert!(
        posted.contains("content-encoding: ") && posted.ends_with("https 7 "),
        "{posted}"
    );
    assert!(curl(&[&url("/staff/")]).contains("HTTP/2 401"));
    rustix::process::kill_process(
        rustix::process::Pid::from_child(&gunicorn.0),
        rustix::process::Signal::TERM,
    )
    .unwrap();

    let script = repository().join("tests/scripts/site_browser.py");
    let found = output_of(
        run("python3")
            .arg(script)
            .args([&url("/staff/?a=1"), "ann", "sésame"]),
    );
    let found: Value = serde_json::from_str(found.lines().next().unwrap()).unwrap();
    assert_eq!(
        found["url"],
        format!("https://site.test:{}/staff/?a=1", pebble.tls_port)
    );
    assert_eq!(
        [&found["status"], &found["encoding"], &found["title"]],
        [&json!(200), &json!("br"), &json!("Staff")]
    );
    assert!(
        found["issuer"].as_str().unwrap().starts_with("Pebble"),
        "{found}"
    );
}
