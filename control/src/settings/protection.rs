//! Tells an unknown key that was meant to keep someone out from one that is harmless to ignore.

/// Words that other servers' access settings are made of.
const WORDS: [&str; 29] = [
    "acl",
    "allow",
    "allowed",
    "allowlist",
    "auth",
    "authenticate",
    "authentication",
    "authorisation",
    "authorization",
    "authorize",
    "basicauth",
    "blacklist",
    "block",
    "blocklist",
    "credentials",
    "csrf",
    "deny",
    "denylist",
    "guard",
    "htpasswd",
    "internal",
    "jwt",
    "login",
    "oauth",
    "oidc",
    "password",
    "protected",
    "restrict",
    "whitelist",
];

/// Whole keys of that kind, without their separators.
const KEYS: [&str; 10] = [
    "access",
    "accesscontrol",
    "apikey",
    "limitreq",
    "private",
    "ratelimit",
    "require",
    "roles",
    "token",
    "users",
];

/// Our own keys whose absence lets more through.
const NARROWING: [&str; 7] = [
    "allowed_hosts",
    "client_auth",
    "headers",
    "host",
    "max_body_size",
    "methods",
    "rate_limit",
];

/// Whether `name` looks like a protection. `siblings` are the keys that its section does have.
pub(super) fn is_suggested_by<'a>(name: &str, mut siblings: impl Iterator<Item = &'a str>) -> bool {
    let words = words(name);
    let whole = words.concat();
    words
        .iter()
        .any(|word| WORDS.iter().any(|known| resembles(word, known)))
        || KEYS.iter().any(|known| resembles(&whole, known))
        || siblings
            .any(|known| NARROWING.contains(&known) && resembles(&whole, &known.replace('_', "")))
}

/// Whether `word` is `known`, or a slip of the hand away from it.
fn resembles(word: &str, known: &str) -> bool {
    let slips = match known.len() {
        ..=3 => 0,
        4..=8 => 1,
        _ => 2,
    };
    word.chars().next() == known.chars().next() && strsim::damerau_levenshtein(word, known) <= slips
}

/// The words of a name in snake, kebab or camel case, in lower case.
fn words(name: &str) -> Vec<String> {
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
        let is_protection = |name| is_suggested_by(name, ["host", "methods", "path"].into_iter());
        let protections = "auth Auth auht basic_auth basicAuth forward-auth oauth2 allow alow \
            allow_ips deny ip_whitelist rate_limit users hosts hots method";
        for name in protections.split(' ') {
            assert!(is_protection(name), "{name}");
        }
        for name in "author description name comment post port paths logging access_log".split(' ')
        {
            assert!(!is_protection(name), "{name}");
        }
    }
}
