//! Whom a route is for, besides its path and methods.

use std::rc::Rc;

use crate::config::Scheme;
use crate::http::Request;
use crate::http::host_pattern::HostPattern;

#[derive(Clone, Default)]
pub(super) struct Audience {
    pub(super) host: Option<HostPattern>,
    pub(super) scheme: Option<Scheme>,
    /// For a route with no host: the hosts that stand alone.
    pub(super) except: Option<Rc<[HostPattern]>>,
}

/// Why a route does not answer a request for its path.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Misfit {
    Host,
    Standalone,
    Scheme,
}

impl Audience {
    #[inline]
    pub(super) fn has(&self, request: &Request) -> bool {
        let is_everyone = self.host.is_none() && self.scheme.is_none() && self.except.is_none();
        is_everyone || self.misfit(request).is_none()
    }

    pub(super) fn misfit(&self, request: &Request) -> Option<Misfit> {
        let names =
            |pattern: &HostPattern| request.host().is_some_and(|host| pattern.matches(host));
        let is_https = || request.scheme() == "https";
        if self.host.as_ref().is_some_and(|it| !names(it)) {
            Some(Misfit::Host)
        } else if self
            .except
            .as_ref()
            .is_some_and(|all| all.iter().any(names))
        {
            Some(Misfit::Standalone)
        } else {
            self.scheme
                .filter(|&it| (it == Scheme::Https) != is_https())
                .and(Some(Misfit::Scheme))
        }
    }

    /// The narrower comes first.
    pub(super) fn rank(&self) -> impl Ord {
        (
            self.host.is_none(),
            self.host.as_ref(),
            self.scheme.map_or(2, |it| it as u8),
        )
    }
}
