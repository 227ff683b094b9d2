//! What a test, a group or a suite may say of how its tests run.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::plugin::Plugin;
use crate::retry::{Repeat, Retry};

/// How a [`TestApp`](crate::TestApp)'s requests reach it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// HTTP/1.1, with no port.
    #[default]
    InProcess,
    /// HTTP/1.1, on a free port.
    Http1,
    /// HTTP/2 in the clear, on a free port.
    Http2,
    /// HTTP/1.1 over TLS, on a free port.
    Tls,
    /// HTTP/2 over TLS, on a free port.
    Http2Tls,
}

const NAMES: [(Transport, &str); 5] = [
    (Transport::InProcess, "in_process"),
    (Transport::Http1, "http1"),
    (Transport::Http2, "http2"),
    (Transport::Tls, "tls"),
    (Transport::Http2Tls, "http2_tls"),
];

impl Transport {
    pub(crate) fn is_tls(self) -> bool {
        matches!(self, Self::Tls | Self::Http2Tls)
    }

    pub(crate) fn is_http2(self) -> bool {
        matches!(self, Self::Http2 | Self::Http2Tls)
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(NAMES[*self as usize].1)
    }
}

impl FromStr for Transport {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|it| it.1 == name).map(|it| it.0);
        found.ok_or_else(|| format!("{name:?} is none of {}", NAMES.map(|it| it.1).join(", ")))
    }
}

/// The macros fill it in.
#[doc(hidden)]
#[derive(Clone, Default)]
pub struct Options {
    pub tags: Vec<String>,
    pub covers: Vec<String>,
    pub over: Vec<Transport>,
    pub timeout: Option<Duration>,
    pub retry: Option<Retry>,
    pub repeat: Option<Repeat>,
    /// Outermost first.
    pub plugins: Vec<Arc<dyn Plugin>>,
    pub heading: Option<String>,
    pub skip: Option<String>,
    pub doubt: Option<String>,
    pub panics: Option<&'static str>,
    pub asserts_elsewhere: bool,
}

impl Options {
    /// Tags, plugins and headings add up. Of all else, the nearest to the test wins.
    pub(crate) fn within(self, outer: &Self) -> Self {
        fn nearest<T: Clone>(inner: Vec<T>, outer: &[T]) -> Vec<T> {
            if inner.is_empty() {
                outer.to_vec()
            } else {
                inner
            }
        }
        let mut tags = [&outer.tags[..], &self.tags].concat();
        tags.sort();
        tags.dedup();
        Self {
            tags,
            covers: nearest(self.covers, &outer.covers),
            over: nearest(self.over, &outer.over),
            timeout: self.timeout.or(outer.timeout),
            retry: self.retry.or_else(|| outer.retry.clone()),
            repeat: self.repeat.or(outer.repeat),
            plugins: [&outer.plugins[..], &self.plugins].concat(),
            heading: match (outer.heading.clone(), self.heading) {
                (Some(outer), Some(inner)) => Some(format!("{outer} › {inner}")),
                (outer, inner) => inner.or(outer),
            },
            skip: self.skip.or_else(|| outer.skip.clone()),
            doubt: self.doubt.or_else(|| outer.doubt.clone()),
            ..self
        }
    }
}

#[doc(hidden)]
pub fn seconds(count: impl Into<f64>) -> Duration {
    Duration::from_secs_f64(count.into())
}
