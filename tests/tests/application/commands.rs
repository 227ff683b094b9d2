//! An application's name, and its own commands.

use reactor_tests::Setup;

use crate::{run, shop};

fn bare(line: &str) -> (i32, String, String) {
    run(
        "fixture_program",
        tempfile::tempdir().unwrap().path(),
        line,
        &[],
    )
}

#[test]
fn the_example_greets_from_a_command_and_a_handler() {
    let dir = tempfile::tempdir().unwrap();
    let greet = |variables| run("examples/greeter", dir.path(), "greet Ada -n2", variables).1;
    assert_eq!(greet(&[]), "Hello, Ada!\nHello, Ada!\n");
    assert_eq!(greet(&[("GREETER_GREETING", "Hi")]), "Hi, Ada!\nHi, Ada!\n");
    let setup = Setup::new("examples/greeter").command(|it| _ = it.arg("--greeting=Hey"));
    assert_eq!(setup.start().get("/greet/Ada").text(), "Hey, Ada!\n");
}

#[test]
fn it_has_its_own_name_and_needs_no_secret_to_say_so() {
    assert_eq!(bare("version").1, "my-shop version 2.5.0\n");
    for (line, texts) in [
        ("-V", &["Server:    reactor_server 0."][..]),
        (
            "help",
            &[
                "my-shop 2.5.0: sells things",
                "user add",
                "--page-size COUNT",
                "how many on a page",
                "/tmp/my-shop.pid",
            ],
        ),
        ("help user", &["user add NAME [FILE...]", "user show"]),
        (
            "help user add",
            &[
                "user add NAME [FILE...] [options]",
                "-r, --role ROLE",
                "who it is",
            ],
        ),
        ("help stop", &["(default: /tmp/my-shop.pid)"]),
        (
            "man",
            &[
                "\"my\\-shop 2.5.0\"",
                "sells things",
                ".SS user add NAME",
                "MY_SHOP_MAIL_HOST",
                "/tmp/my\\-shop.pid",
            ],
        ),
        ("completions bash", &["user+add:--age"]),
    ] {
        let (code, text, _) = bare(line);
        assert!(
            code == 0 && texts.iter().all(|it| text.contains(it)),
            "{line}: {text}"
        );
    }
    assert_eq!(bare("stop -P none.pid").1, "my-shop is not running\n");

    let server = shop().start();
    assert!(
        server
            .log()
            .contains("[my-shop] [info] my-shop 2.5.0 is starting")
    );
    std::fs::remove_file(server.dir().join("server.json")).unwrap();
    assert!(
        server
            .control(["status"])
            .stdout
            .starts_with(b"my-shop is running")
    );
    assert!(server.control(["stop", "--wait"]).status.success());
    for hook in ["started", "stopped"] {
        assert!(
            server
                .log()
                .contains(&format!("{hook} at {}", server.address()))
        );
    }
}

#[test]
fn a_command_takes_arguments_as_the_built_in_ones_do() {
    let (code, said, logged) = bare("user add --ag=30 ada -rx --role y --admin a -- -b");
    assert_eq!(
        (code, &*said),
        (0, "ada Some(30) [\"x\", \"y\"] [\"a\", \"-b\"] true\n")
    );
    assert!(logged.ends_with("[my-shop] [info] adding\n"), "{logged}");
    for (line, complaint) in [
        ("user add", "user add needs NAME"),
        (
            "user add ada --age old",
            "--age cannot be \"old\": invalid digit",
        ),
        ("user add ada --size 1", "user add has no option --size"),
        ("user show more", "user show has no use for \"more\""),
        ("user", "user must be followed by one of add, show"),
        ("uesr add", "did you mean user?"),
        (
            "start --page-size 300",
            "--page-size must be a whole number from 0 to 255",
        ),
    ] {
        let (code, _, error) = bare(line);
        assert!(code == 2 && error.contains(complaint), "{line}: {error}");
    }
    let (code, _, error) = bare("user show");
    assert_eq!(
        (code, &*error),
        (
            1,
            "error: app.signing is missing; set it in the config file or as MY_SHOP_SIGNING\n"
        )
    );
}

#[test]
fn routes_that_cannot_be_set_up_give_a_plain_message() {
    let setup = shop().config(serde_json::json!({"app": {"page_size": 13}}));
    let checked = setup.validate();
    assert!(
        checked.status.code() == Some(1)
            && checked.stderr.ends_with(b"error: 13 is no page size\n")
    );
    let output = setup.fails();
    assert!(
        output.contains("error: 13 is no page size\n") && !output.contains("panic"),
        "{output}"
    );
}

#[test]
fn the_terminal_is_plain_text_in_a_pipe() {
    let (_, drawn, progress) = bare("draw");
    assert_eq!(drawn, "gone\nabcdef\n  red\n");
    let tenths = (0..=10).map(|it| format!("rows: {}/1000 ({}%)\n", it * 100, it * 10));
    assert_eq!(progress, tenths.collect::<String>());
}
