//! The kinds of password hash that htpasswd, openssl and mkpasswd write.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use sha_crypt::{PasswordVerifier, ShaCrypt};

use crate::web::secret::secrets_match;

const ALPHABET: &[u8] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

#[derive(Clone, Copy)]
enum Kind {
    Bcrypt,
    /// With its prefix, which is a part of what is hashed.
    Md5(&'static str),
    ShaCrypt,
    /// With or without a salt.
    Sha1,
}

fn kind_of(hash: &str) -> Option<Kind> {
    let has = |prefixes: &[&'static str]| prefixes.iter().copied().find(|it| hash.starts_with(it));
    let last = hash.rsplit('$').next()?;
    let ends_in = |length| last.len() == length && last.bytes().all(|it| ALPHABET.contains(&it));
    if has(&["$2a$", "$2b$", "$2y$"]).is_some() {
        hash.parse::<bcrypt::HashParts>()
            .ok()
            .and(Some(Kind::Bcrypt))
    } else if let Some(prefix) = has(&["$apr1$", "$1$"]) {
        ends_in(22).then_some(Kind::Md5(prefix))
    } else if let Some(prefix) = has(&["$5$", "$6$"]) {
        ends_in(if prefix == "$5$" { 43 } else { 86 }).then_some(Kind::ShaCrypt)
    } else {
        let encoded = &hash[has(&["{SHA}", "{SSHA}"])?.len()..];
        BASE64_STANDARD
            .decode(encoded)
            .is_ok_and(|it| it.len() >= 20)
            .then_some(Kind::Sha1)
    }
}

pub(super) fn is_known(hash: &str) -> bool {
    kind_of(hash).is_some()
}

/// This is meant to be slow.
pub(super) fn matches(password: &[u8], hash: &str) -> bool {
    match kind_of(hash) {
        None => false,
        Some(Kind::Bcrypt) => bcrypt::verify(password, hash).unwrap_or(false),
        Some(Kind::ShaCrypt) => ShaCrypt::default().verify_password(password, hash).is_ok(),
        Some(Kind::Md5(prefix)) => {
            let (salt, expected) = hash[prefix.len()..].split_once('$').unwrap_or_default();
            secrets_match(
                md5_crypt(password, prefix.as_bytes(), salt.as_bytes()),
                expected,
            )
        }
        Some(Kind::Sha1) => {
            let bytes = BASE64_STANDARD
                .decode(hash.split_once('}').unwrap_or_default().1)
                .unwrap_or_default();
            let (expected, salt) = bytes.split_at_checked(20).unwrap_or_default();
            secrets_match(
                digest(&SHA1_FOR_LEGACY_USE_ONLY, &[password, salt].concat()),
                expected,
            )
        }
    }
}

/// Poul-Henning Kamp's scheme, of which Apache's differs only in its prefix.
fn md5_crypt(password: &[u8], prefix: &[u8], salt: &[u8]) -> Vec<u8> {
    let md5 = |parts: &[&[u8]]| <[u8; 16]>::from(Md5::digest(parts.concat()));
    let salt = &salt[..salt.len().min(8)];
    let filler = Vec::from_iter(
        md5(&[password, salt, password])
            .into_iter()
            .cycle()
            .take(password.len()),
    );
    let bits =
        (0..usize::BITS - password.len().leading_zeros()).map(|bit| password.len() >> bit & 1);
    let marks = Vec::from_iter(bits.map(|bit| if bit == 1 { 0 } else { password[0] }));
    let mut sum = md5(&[password, prefix, salt, &filler, &marks]);
    for round in 0..1000 {
        let (first, last) = if round % 2 == 1 {
            (password, &sum[..])
        } else {
            (&sum[..], password)
        };
        let unless_every = |nth, part| if round % nth == 0 { &[][..] } else { part };
        sum = md5(&[
            first,
            unless_every(3, salt),
            unless_every(7, password),
            last,
        ]);
    }
    let groups: [&[usize]; 6] = [
        &[0, 6, 12],
        &[1, 7, 13],
        &[2, 8, 14],
        &[3, 9, 15],
        &[4, 10, 5],
        &[11],
    ];
    let encode = |group: &[usize]| {
        let value = group
            .iter()
            .fold(0, |value, &at| value << 8 | usize::from(sum[at]));
        (0..=group.len()).map(move |digit| ALPHABET[value >> (6 * digit) & 63])
    };
    groups.into_iter().flat_map(encode).collect()
}
