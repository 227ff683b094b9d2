//! The responses that stand for an error.

use std::cell::RefCell;

use bytes::Bytes;
use serde_json::json;

use super::Error;
use crate::http::{Headers, IntoResponse, Response};
use crate::io::Bound;

/// The response that an error was made from.
pub(super) enum Custom {
    Whole {
        headers: Headers,
        body: Bytes,
        /// The error that the response had itself been made from.
        origin: Option<Error>,
    },
    /// Another thread gets only its status.
    Streamed(Bound<RefCell<Option<Response>>>),
}

impl Custom {
    pub(super) fn new(mut response: Response) -> Self {
        match response.body().as_bytes() {
            Some(body) if response.is_only_a_message() => Self::Whole {
                body: Bytes::copy_from_slice(body),
                headers: std::mem::take(response.headers_mut()),
                origin: response.settle(),
            },
            _ => Self::Streamed(Bound::new(RefCell::new(Some(response)))),
        }
    }

    pub(super) fn copy(&self) -> Option<Self> {
        let Self::Whole {
            headers,
            body,
            origin,
        } = self
        else {
            return None;
        };
        Some(Self::Whole {
            headers: headers.clone(),
            body: body.clone(),
            origin: origin.as_ref().map(Error::echo),
        })
    }
}

impl IntoResponse for Error {
    fn into_response(mut self) -> Response {
        let (mut response, origin) = match self.core_mut().custom.take() {
            Some(Custom::Whole {
                headers,
                body,
                origin,
            }) => {
                let mut response = Response::new(self.status()).with_body(body);
                *response.headers_mut() = headers;
                (response, origin)
            }
            Some(Custom::Streamed(bound)) if let Some(it) = bound.get().and_then(RefCell::take) => {
                (it, None)
            }
            _ => return self.to_plain().made_from(self),
        };
        match (origin, self.core_mut().cause.take()) {
            (Some(mut origin), cause) => {
                origin.core_mut().cause = cause.or(origin.core_mut().cause.take());
                response = response.made_from(origin);
            }
            (None, cause @ Some(_)) => {
                self.core_mut().cause = cause;
                response = response.made_from(self);
            }
            (None, None) => {}
        }
        response
    }
}

impl Error {
    /// This error as `application/problem+json` (RFC 9457), for
    /// [`Router::on_error`](crate::Router::on_error).
    ///
    /// ```
    /// use reactor_server::{Error, StatusCode};
    ///
    /// let response = Error::new(StatusCode::NOT_FOUND, "no such user").to_problem_json();
    /// let body: serde_json::Value = serde_json::from_slice(response.body().as_bytes().unwrap())?;
    /// assert_eq!(body, serde_json::json!({
    ///     "type": "about:blank", "title": "Not Found", "status": 404, "detail": "no such user",
    /// }));
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// What validation found is added as `errors`, a list of messages for each field.
    pub fn to_problem_json(&self) -> Response {
        let status = self.status();
        let mut problem = json!({
            "type": "about:blank",
            "title": status.canonical_reason().unwrap_or("Error"),
            "status": status.as_u16(),
            "detail": self.message(),
        });
        if let Some(fields) = &self.core().fields {
            problem["errors"] = json!(fields);
        }
        Response::typed("application/problem+json", problem.to_string().into()).with_status(status)
    }

    /// The response where no hook chooses another.
    pub(crate) fn to_plain(&self) -> Response {
        let response = match &self.core().fields {
            Some(fields) => {
                let body = json!({"errors": fields}).to_string();
                Response::typed("application/json", body.into())
            }
            None => Response::text(format!("{}\n", self.message()))
                .with_header("X-Content-Type-Options", "nosniff"),
        };
        response.with_status(self.status())
    }
}
