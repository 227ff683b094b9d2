//! Keeps cookies as a browser does (RFC 6265 §5.3), by the test's clock.

use cookie::Cookie;
use cookie::time::OffsetDateTime;
use reactor_server::clock;

/// It sends `Secure` cookies over any transport, as browsers do to localhost.
#[derive(Default)]
pub(crate) struct Jar(Vec<Kept>);

struct Kept {
    name: String,
    value: String,
    domain: String,
    is_host_only: bool,
    path: String,
    expiry: Option<OffsetDateTime>,
}

fn is_within(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain)
        .is_some_and(|it| it.is_empty() || it.ends_with('.'))
}

impl Jar {
    pub(crate) fn receive(&mut self, host: &str, path: &str, set_cookie: &str) {
        let Ok(cookie) = Cookie::parse(set_cookie) else {
            return;
        };
        let folder = path
            .rsplit_once('/')
            .map(|it| it.0)
            .filter(|it| !it.is_empty());
        let now = OffsetDateTime::from(clock::now());
        let new = Kept {
            name: cookie.name().into(),
            value: cookie.value().into(),
            domain: cookie.domain().unwrap_or(host).to_ascii_lowercase(),
            is_host_only: cookie.domain().is_none(),
            path: cookie
                .path()
                .filter(|it| it.starts_with('/'))
                .or(folder)
                .unwrap_or("/")
                .into(),
            expiry: cookie
                .max_age()
                .map(|it| now.saturating_add(it))
                .or(cookie.expires_datetime()),
        };
        if is_within(host, &new.domain) {
            self.0.retain(|it| {
                (&it.name, &it.domain, &it.path) != (&new.name, &new.domain, &new.path)
            });
            self.0.push(new);
            self.0.sort_by_key(|it| std::cmp::Reverse(it.path.len()));
        }
    }

    fn live(&self) -> impl Iterator<Item = &Kept> {
        let now = OffsetDateTime::from(clock::now());
        self.0
            .iter()
            .filter(move |it| it.expiry.is_none_or(|expiry| expiry > now))
    }

    pub(crate) fn value(&self, name: &str) -> Option<String> {
        self.live()
            .find(|it| it.name == name)
            .map(|it| it.value.clone())
    }

    /// Each as `name=value`.
    pub(super) fn for_request(&self, host: &str, path: &str) -> Vec<String> {
        let fits = |it: &&Kept| {
            let rest = path.strip_prefix(&it.path);
            (it.domain == host || !it.is_host_only && is_within(host, &it.domain))
                && rest.is_some_and(|rest| {
                    rest.is_empty() || rest.starts_with('/') || it.path.ends_with('/')
                })
        };
        self.live()
            .filter(fits)
            .map(|it| format!("{}={}", it.name, it.value))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_goes_only_to_its_host_and_path_and_until_its_end() {
        let mut jar = Jar::default();
        for cookie in [
            "here=1",
            "wide=2; Domain=a.test; Path=/",
            "alien=3; Domain=b.test",
            "gone=4",
            "gone=; Max-Age=0",
        ] {
            jar.receive("www.a.test", "/shop/cart", cookie);
        }
        assert_eq!(
            jar.for_request("www.a.test", "/shop/x"),
            ["here=1", "wide=2"]
        );
        assert_eq!(jar.for_request("www.a.test", "/shopping"), ["wide=2"]);
        assert_eq!(jar.for_request("x.www.a.test", "/shop"), ["wide=2"]);
        assert!(jar.for_request("b.test", "/shop").is_empty());
    }
}
