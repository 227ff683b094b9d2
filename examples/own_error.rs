//! An error type of the application's own, and every error as RFC 9457 JSON.
//!
//! `cargo run --example own_error -- start`, then `curl -i -X POST localhost:8080/seats/13`.

use std::process::ExitCode;

use reactor_server::{
    Error, IntoResponse, Request, Response, Result, Router, StatusCode, blocking,
};

#[derive(Debug, thiserror::Error)]
enum BookingError {
    #[error("there is no seat {0}")]
    NoSuchSeat(u32),
    #[error("seat {0} is taken")]
    Taken(u32),
}

impl IntoResponse for BookingError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::NoSuchSeat(_) => StatusCode::NOT_FOUND,
            Self::Taken(_) => StatusCode::CONFLICT,
        };
        Error::new(status, self.to_string()).into_response()
    }
}

/// Stands for code that waits for a disk.
fn reserve(seat: u32) -> Result<(), BookingError> {
    match seat {
        0 | 101.. => Err(BookingError::NoSuchSeat(seat)),
        13 => Err(BookingError::Taken(seat)),
        _ => Ok(()),
    }
}

async fn book(request: Request) -> Result<String> {
    let seat = request.param("seat")?;
    blocking(move || reserve(seat)).await??;
    Ok(format!("seat {seat} is yours\n"))
}

fn main() -> ExitCode {
    reactor_control::run(|_worker| {
        Router::new()
            .post("/seats/:seat", book)
            .catch::<BookingError>()
            .on_error(Error::to_problem_json)
    })
}
