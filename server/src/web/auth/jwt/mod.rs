//! Verifying JSON Web Tokens (RFC 7515, RFC 7519, and the advice of RFC 8725).

mod signer;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::StatusCode;
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Map, Value};

pub use self::signer::JwtSigner;
use super::Identity;
use crate::http::{Error, Result};

/// Verifies JSON Web Tokens against a fixed list of keys, each with its one algorithm.
///
/// ```
/// use reactor_server::auth::{Algorithm, Guard, Jwt};
///
/// let jwt = Jwt::new(Algorithm::Hs256, b"thirty-two bytes, or more than that")?
///     .issuer("https://login.example.com")
///     .audience("notes");
/// assert_eq!(jwt.verify("e30.e30.").unwrap_err().status(), 401);
/// let guard = Guard::jwt(jwt);
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// A token must have `exp` and `sub`. `nbf` is obeyed. Nothing in a token can bring in another key
/// or algorithm.
#[derive(Clone)]
#[must_use]
pub struct Jwt {
    keys: Vec<(Algorithm, Arc<Key>)>,
    issuers: Vec<String>,
    audiences: Vec<String>,
    leeway: Duration,
    id_claim: String,
}

/// How a token is signed (RFC 7518 §3.1, RFC 8037).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// HMAC with SHA-256.
    Hs256,
    /// HMAC with SHA-384.
    Hs384,
    /// HMAC with SHA-512.
    Hs512,
    /// RSA PKCS #1 with SHA-256.
    Rs256,
    /// RSA PKCS #1 with SHA-384.
    Rs384,
    /// RSA PKCS #1 with SHA-512.
    Rs512,
    /// RSA-PSS with SHA-256.
    Ps256,
    /// RSA-PSS with SHA-384.
    Ps384,
    /// RSA-PSS with SHA-512.
    Ps512,
    /// ECDSA on P-256.
    Es256,
    /// ECDSA on P-384.
    Es384,
    /// ECDSA on P-521.
    Es512,
    /// Ed25519, by its older name. A key of either name verifies tokens of both.
    EdDsa,
    /// Ed25519, by its name in RFC 9864.
    Ed25519,
}

enum Key {
    Secret(Box<hmac::Key>),
    Public(ParsedPublicKey),
}

enum Primitive {
    Mac(hmac::Algorithm),
    Signature(&'static dyn VerificationAlgorithm),
}

impl Jwt {
    /// Accepts tokens signed with `key`: for HMAC a secret at least as long as the hash, and
    /// otherwise a `PUBLIC KEY` in PEM.
    pub fn new(algorithm: Algorithm, key: impl AsRef<[u8]>) -> Result<Self> {
        let keyless = Self {
            keys: Vec::new(),
            issuers: Vec::new(),
            audiences: Vec::new(),
            leeway: Duration::from_secs(30),
            id_claim: "sub".into(),
        };
        keyless.key(algorithm, key)
    }

    /// Accepts another key too, as while one replaces another.
    pub fn key(mut self, algorithm: Algorithm, key: impl AsRef<[u8]>) -> Result<Self> {
        let (name, primitive) = algorithm.describe();
        let key = Key::parse(primitive, key.as_ref());
        let key = key.map_err(|why| Error::internal(format!("the key for {name} {why}")))?;
        self.keys.push((algorithm, Arc::new(key)));
        Ok(self)
    }

    /// Demands that `iss` be this, or another that was added.
    pub fn issuer(mut self, issuer: impl Into<String>) -> Self {
        self.issuers.push(issuer.into());
        self
    }

    /// Demands that `aud` have this, or another that was added. With none added, a token that has
    /// an audience is refused, since it was meant for someone else.
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.audiences.push(audience.into());
        self
    }

    /// How far the issuer's clock may be from ours: 30 seconds.
    pub fn leeway(mut self, leeway: Duration) -> Self {
        self.leeway = leeway;
        self
    }

    /// Takes the identity's id from this claim instead of `sub`.
    pub fn id_claim(mut self, name: impl Into<String>) -> Self {
        self.id_claim = name.into();
        self
    }

    /// The identity in `token`, with all of its claims, or a 401 that says what is wrong.
    pub fn verify(&self, token: &str) -> Result<Identity> {
        let claims = self.signed_claims(token);
        let identity = claims.and_then(|claims| self.accept(claims));
        identity.map_err(|why| Error::new(StatusCode::UNAUTHORIZED, format!("the token {why}")))
    }

    fn signed_claims(&self, token: &str) -> Result<Map<String, Value>, String> {
        let object = |part: &str| -> Option<Map<String, Value>> {
            serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()
        };
        let [header, payload, signature] = token.splitn(4, '.').collect::<Vec<_>>()[..] else {
            return Err("does not have three parts".into());
        };
        let signed = &token.as_bytes()[..header.len() + 1 + payload.len()];
        let header = object(header).ok_or("has a malformed header")?;
        // RFC 7515 §4.1.11.
        if header.contains_key("crit") {
            return Err("needs an extension (crit) that is not supported".into());
        }
        let named = header.get("alg").and_then(Value::as_str);
        let fitting = self
            .keys
            .iter()
            .filter(|(known, _)| named.is_some_and(|name| known.answers_to(name)));
        let mut keys = fitting.map(|(_, key)| key).peekable();
        keys.peek()
            .ok_or("has an algorithm (alg) that is not accepted")?;
        let signature = URL_SAFE_NO_PAD.decode(signature).unwrap_or_default();
        if !keys.any(|key| key.verifies(signed, &signature)) {
            return Err("has a wrong signature".into());
        }
        object(payload).ok_or_else(|| "has malformed claims".into())
    }

    /// RFC 7519 §4.1.
    fn accept(&self, claims: Map<String, Value>) -> Result<Identity, String> {
        let now = crate::clock::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        let (now, leeway) = (now.as_secs_f64(), self.leeway.as_secs_f64());
        let expiry = claims.get("exp").and_then(Value::as_f64);
        if now >= expiry.ok_or("has no expiry (exp)")? + leeway {
            return Err("has expired (exp)".into());
        }
        let has_begun = |start: &Value| start.as_f64().is_some_and(|start| now + leeway >= start);
        if !claims.get("nbf").is_none_or(has_begun) {
            return Err("is not valid yet (nbf)".into());
        }
        let is_among = |value: &Value, known: &[String]| known.iter().any(|text| value == text);
        let is_trusted = claims
            .get("iss")
            .is_some_and(|iss| is_among(iss, &self.issuers));
        if !self.issuers.is_empty() && !is_trusted {
            return Err("is from another issuer (iss)".into());
        }
        let is_for_us = match claims.get("aud") {
            None => self.audiences.is_empty(),
            Some(Value::Array(all)) => all.iter().any(|aud| is_among(aud, &self.audiences)),
            Some(aud) => is_among(aud, &self.audiences),
        };
        if !is_for_us {
            return Err("is for another audience (aud)".into());
        }
        let id = match claims.get(&self.id_claim) {
            Some(Value::String(id)) if !id.is_empty() => id.clone(),
            Some(Value::Number(id)) => id.to_string(),
            _ => return Err(format!("names nobody ({})", self.id_claim)),
        };
        Ok(Identity { id, claims })
    }
}

/// Leaves out the keys.
impl fmt::Debug for Jwt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jwt")
            .field("issuers", &self.issuers)
            .field("audiences", &self.audiences)
            .finish_non_exhaustive()
    }
}

impl Algorithm {
    fn answers_to(self, name: &str) -> bool {
        match self {
            Self::EdDsa | Self::Ed25519 => matches!(name, "EdDSA" | "Ed25519"),
            _ => name == self.describe().0,
        }
    }

    fn describe(self) -> (&'static str, Primitive) {
        use Primitive::{Mac, Signature};
        match self {
            Self::Hs256 => ("HS256", Mac(hmac::HMAC_SHA256)),
            Self::Hs384 => ("HS384", Mac(hmac::HMAC_SHA384)),
            Self::Hs512 => ("HS512", Mac(hmac::HMAC_SHA512)),
            Self::Rs256 => ("RS256", Signature(&signature::RSA_PKCS1_2048_8192_SHA256)),
            Self::Rs384 => ("RS384", Signature(&signature::RSA_PKCS1_2048_8192_SHA384)),
            Self::Rs512 => ("RS512", Signature(&signature::RSA_PKCS1_2048_8192_SHA512)),
            Self::Ps256 => ("PS256", Signature(&signature::RSA_PSS_2048_8192_SHA256)),
            Self::Ps384 => ("PS384", Signature(&signature::RSA_PSS_2048_8192_SHA384)),
            Self::Ps512 => ("PS512", Signature(&signature::RSA_PSS_2048_8192_SHA512)),
            Self::Es256 => ("ES256", Signature(&signature::ECDSA_P256_SHA256_FIXED)),
            Self::Es384 => ("ES384", Signature(&signature::ECDSA_P384_SHA384_FIXED)),
            Self::Es512 => ("ES512", Signature(&signature::ECDSA_P521_SHA512_FIXED)),
            Self::EdDsa => ("EdDSA", Signature(&signature::ED25519)),
            Self::Ed25519 => ("Ed25519", Signature(&signature::ED25519)),
        }
    }
}

impl Key {
    fn parse(primitive: Primitive, key: &[u8]) -> Result<Self, String> {
        match primitive {
            Primitive::Mac(algorithm) => secret(algorithm, key).map(Self::Secret),
            Primitive::Signature(algorithm) => {
                let der = SubjectPublicKeyInfoDer::from_pem_slice(key);
                let der = der.map_err(|_| "must be PEM that has BEGIN PUBLIC KEY")?;
                let parsed = ParsedPublicKey::new(algorithm, der);
                parsed
                    .map(Self::Public)
                    .map_err(|why| format!("is of another kind: {why}"))
            }
        }
    }

    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Secret(key) => hmac::verify(key, message, signature).is_ok(),
            Self::Public(key) => key.verify_sig(message, signature).is_ok(),
        }
    }
}

fn secret(algorithm: hmac::Algorithm, key: &[u8]) -> Result<Box<hmac::Key>, String> {
    // RFC 7518 §3.2.
    let least = algorithm.digest_algorithm().output_len();
    if key.len() < least {
        return Err(format!("must have at least {least} bytes"));
    }
    // Anyone who has a public key could sign with it as a secret.
    if SubjectPublicKeyInfoDer::from_pem_slice(key).is_ok() {
        return Err("must be a secret, not a public key".into());
    }
    Ok(Box::new(hmac::Key::new(algorithm, key)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SECRET: &[u8] = &[7; 32];

    fn token(header: Value, claims: &Value) -> String {
        let parts = [&header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string()));
        let (signed, key) = (parts.join("."), hmac::Key::new(hmac::HMAC_SHA256, SECRET));
        format!(
            "{signed}.{}",
            URL_SAFE_NO_PAD.encode(hmac::sign(&key, signed.as_bytes()))
        )
    }

    #[test]
    fn every_claim_is_checked() {
        let jwt = Jwt::new(Algorithm::Hs256, [8; 32])
            .unwrap()
            .key(Algorithm::Hs256, SECRET)
            .unwrap();
        let strict = jwt
            .clone()
            .issuer("us")
            .audience("app")
            .leeway(Duration::from_secs(1000));
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
        let good = json!({
            "sub": "ada", "iss": "us", "aud": ["x", "app"], "exp": now - 500, "nbf": now + 500,
        });
        let verify = |jwt: &Jwt, header, claims: &Value| match jwt.verify(&token(header, claims)) {
            Ok(identity) => identity.id().to_owned(),
            Err(error) => error.message().to_owned(),
        };
        for (claim, value, expected) in [
            ("aud", json!("app"), "ada"),
            ("sub", json!(7), "7"),
            ("sub", json!(""), "(sub)"),
            ("exp", json!(now - 1001), "has expired"),
            ("exp", json!("never"), "has no expiry"),
            ("nbf", json!(now + 2000), "(nbf)"),
            ("iss", json!(null), "(iss)"),
            ("aud", json!(["x"]), "(aud)"),
        ] {
            let mut claims = good.clone();
            claims[claim] = value;
            let outcome = verify(&strict, json!({"alg": "HS256"}), &claims);
            assert!(outcome.contains(expected), "{claims}: {outcome}");
        }
        for alg in [
            json!("none"),
            json!("hs256"),
            json!("HS512"),
            json!("RS256"),
            json!(null),
        ] {
            assert!(verify(&strict, json!({"alg": alg}), &good).contains("(alg)"));
        }
        assert!(
            verify(&strict, json!({"alg": "HS256", "crit": ["b64"]}), &good).contains("(crit)")
        );
        let for_another = json!({"sub": "ada", "aud": "app", "exp": now + 500});
        assert!(verify(&jwt, json!({"alg": "HS256"}), &for_another).contains("(aud)"));
        assert!(Jwt::new(Algorithm::Hs512, SECRET).is_err());
    }
}
