//! Host names, as routes and `allowed_hosts` compare them.

use std::net::Ipv6Addr;

/// A host name in any case, an IP literal, or `*.` and a name to stand for one more label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HostPattern {
    // In order of precedence.
    Name(Box<str>),
    Ipv6(Ipv6Addr),
    Below(Box<str>),
}

impl HostPattern {
    pub(crate) fn new(pattern: &str) -> Self {
        let name = |text: &str| without_root(text).to_ascii_lowercase().into();
        match (ipv6(pattern), pattern.strip_prefix("*.")) {
            (Some(address), _) => Self::Ipv6(address),
            (None, Some(parent)) => Self::Below(name(parent)),
            (None, None) => Self::Name(name(pattern)),
        }
    }

    /// `host` has no port.
    pub(crate) fn matches(&self, host: &str) -> bool {
        match self {
            Self::Name(name) => without_root(host).eq_ignore_ascii_case(name),
            Self::Ipv6(address) => ipv6(host) == Some(*address),
            Self::Below(parent) => {
                without_root(host)
                    .split_once('.')
                    .is_some_and(|(label, rest)| {
                        !label.is_empty() && rest.eq_ignore_ascii_case(parent)
                    })
            }
        }
    }
}

impl std::fmt::Display for HostPattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Ipv6(address) => write!(f, "[{address}]"),
            Self::Below(parent) => write!(f, "*.{parent}"),
        }
    }
}

/// `example.com.` and `example.com` are one host.
fn without_root(name: &str) -> &str {
    name.strip_suffix('.').unwrap_or(name)
}

fn ipv6(text: &str) -> Option<Ipv6Addr> {
    let bare = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
    bare.unwrap_or(text).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matching() {
        for (pattern, host, expected) in [
            ("Example.com", "eXample.COM.", true),
            ("example.com", "www.example.com", false),
            ("*.example.com", "A.example.com", true),
            ("*.example.com", "example.com", false),
            ("*.example.com", ".example.com", false),
            ("*.example.com", "a.b.example.com", false),
            ("*.example.com", "aexample.com", false),
            ("[::1]", "[0:0::1]", true),
            ("::1", "[::1]", true),
            ("[::1]", "[::2]", false),
        ] {
            let matched = HostPattern::new(pattern).matches(host);
            assert_eq!(matched, expected, "{pattern} {host}");
        }
    }
}
