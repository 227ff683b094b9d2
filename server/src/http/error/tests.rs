use std::rc::Rc;
use std::{io, thread};

use super::*;
use crate::http::{Body, IntoResponse};

fn missing() -> Error {
    Error::new(StatusCode::NOT_FOUND, "no such user")
}

#[derive(Debug, thiserror::Error)]
enum Own {
    #[error(transparent)]
    Http(#[from] Error),
    #[error("cannot load")]
    Load(#[source] Error),
}

#[derive(Debug, thiserror::Error)]
#[error("stuck at {0}")]
struct NotSend(Rc<u8>);

#[test]
fn a_status_survives_other_error_types() {
    let boxed: Box<dyn StdError + Send + Sync> = missing().into();
    let erased = anyhow::Error::from_boxed(missing().into()).context("cannot load");
    for (error, text) in [
        (Own::from(missing()).into(), "no such user"),
        (
            Own::Load(missing()).into(),
            "no such user: cannot load: no such user",
        ),
        (Error::wrap(boxed), "no such user"),
        (Error::wrap(Own::from(missing())), "no such user"),
    ] {
        let error: Error = error;
        assert_eq!(
            (error.status().as_u16(), error.message()),
            (404, "no such user")
        );
        assert_eq!(error.to_string(), text);
    }
    assert_eq!(Error::internal(missing()).status(), 500);
    assert_eq!(Error::wrap(erased).status(), 404);
}

#[test]
fn a_cause_that_cannot_cross_threads_leaves_its_text() {
    let count = Rc::new(3);
    let error = Error::from(NotSend(count.clone()));
    assert!(error.cause().unwrap().is::<NotSend>());
    let seen =
        thread::spawn(move || (error.cause().unwrap().is::<NotSend>(), format!("{error:#}")));
    assert_eq!(seen.join().unwrap(), (false, "stuck at 3".into()));
    drop(Error::internal("the next error"));
    assert_eq!(Rc::strong_count(&count), 1);

    let error = thread::spawn(|| Error::from(io::Error::from(io::ErrorKind::NotFound)));
    assert!(error.join().unwrap().cause().unwrap().is::<io::Error>());
}

#[test]
fn a_response_crosses_threads_in_an_error() {
    let teapot = || Response::text("tea").with_status(StatusCode::IM_A_TEAPOT);
    let error = thread::spawn(move || Error::from_response(teapot().with_header("A", "b")));
    let response = Error::from(Own::from(error.join().unwrap())).into_response();
    assert_eq!(
        (response.status().as_u16(), response.headers().get("a")),
        (418, Some("b"))
    );
    assert_eq!(response.body().as_bytes(), Some(&b"tea"[..]));

    let streamed = move || Error::from_response(teapot().with_body(Body::channel().1));
    assert_eq!(streamed().into_response().body().length(), None);
    assert_eq!(
        thread::spawn(streamed)
            .join()
            .unwrap()
            .into_response()
            .status(),
        418
    );
}
