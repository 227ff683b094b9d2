//! Tells an unknown key that was meant to keep someone out from one that is harmless to ignore.

/// Words that other servers' access settings are made of.
const WORDS: &str = "acl auth authenticate authenticated authentication authorisation \
    authorization authorize basicauth bearer blacklist block blocked blocklist credentials csrf \
    denied deny denylist firewall forbid forbidden guard htpasswd internal jwt ldap login mtls \
    oauth oidc passwd password permission protect protected require required restrict restricted \
    roles saml secure security sso verify waf";

/// Words that grant something, so that `false` beside one keeps people out.
const GRANTS: &str = "allow allowed allowlist anonymous permit public whitelist";

/// Whole keys of that kind, without their separators.
const KEYS: &str = "access accesscontrol apikey apikeys clientca clientcert geoip ipfilter \
    limitconn limitreq private ratelimit secret throttle token users";

/// Sections in which a slip in any key may leave a protection off.
const GUARDING: [&str; 3] = ["endpoints", "rate_limit", "tls"];

/// Our own keys whose absence lets more through.
const NARROWING: [&str; 17] = [
    "allowed_hosts",
    "client_auth",
    "copy_headers",
    "endpoints",
    "headers",
    "host",
    "https_redirect",
    "include",
    "max_body_size",
    "methods",
    "rate_limit",
    "remove_headers",
    "request_headers",
    "scheme",
    "ssl_ca_file",
    "standalone_hosts",
    "sslmode",
];

/// Whether the last part of `key` looks like a protection. `siblings` are the keys that its section
/// does have, and `is_off` is what its value says.
pub(super) fn is_suggested_by<'a>(
    key: &str,
    is_off: bool,
    mut siblings: impl Iterator<Item = &'a str>,
) -> bool {
    let (section, name) = key.rsplit_once('.').unwrap_or(("", key));
    let words = words(name);
    let whole = words.concat();
    let is_among = |word: &str, list: &str| list.split(' ').any(|known| resembles(word, known));
    let has_one_of = |list| words.iter().any(|word| is_among(word, list));
    let is_slip_for = |known: &str| {
        (GUARDING.contains(&section) || NARROWING.contains(&known))
            && resembles(&whole, &known.replace('_', ""))
    };
    has_one_of(GRANTS)
        || !is_off && (has_one_of(WORDS) || is_among(&whole, KEYS) || siblings.any(is_slip_for))
}

/// Whether `word` is `known`, or a slip of the hand away from it. Another first letter makes
/// another word, unless two letters have changed places.
fn resembles(word: &str, known: &str) -> bool {
    let slips = match known.len() {
        ..=3 => 0,
        4..=8 => 1,
        _ => 2,
    };
    let is_swapped = || word.len() == known.len() && strsim::levenshtein(word, known) == 2;
    strsim::damerau_levenshtein(word, known) <= slips
        && (word.chars().next() == known.chars().next() || is_swapped())
}

/// The words of a name in snake, kebab or camel case, in lower case.
pub(super) fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut is_after_lower) = (String::new(), false);
    for character in name.chars() {
        if character.is_uppercase() && is_after_lower {
            spaced.push(' ');
        }
        is_after_lower = character.is_lowercase();
        spaced.extend(character.to_lowercase());
    }
    let words = spaced.split(|it: char| !it.is_alphabetic());
    words
        .filter(|it| !it.is_empty())
        .map(str::to_owned)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protections_and_their_misspellings_differ_from_notes() {
        let is_protection =
            |name| is_suggested_by(name, false, ["host", "methods", "path"].into_iter());
        let protections = "auth Auth auht basic_auth basicAuth forward-auth oauth2 allow alow \
            allow_ips deny ip_whitelist rate_limit users hosts hots method uath require_role \
            client_cert mtls restricted blocked ip_filter permissions bearer_token passwd security";
        for name in protections.split(' ') {
            assert!(is_protection(name), "{name}");
        }
        for name in "author description name comment post port paths logging access_log rule root"
            .split(' ')
        {
            assert!(!is_protection(name), "{name}");
        }
        let is_protection = |key, is_off| is_suggested_by(key, is_off, ["enabled"].into_iter());
        assert!(is_protection("rate_limit.enable", false) && !is_protection("http2.enable", false));
        assert!(is_protection("allow_anonymous", true) && !is_protection("auth", true));
    }
}
