//! Issues JSON Web Tokens.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, RsaEncoding, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Map, Value, json};

use super::{Algorithm, Identity, Primitive, secret};
use crate::http::{Error, Result};

/// Issues the JSON Web Tokens that a [`Jwt`](super::Jwt) verifies.
///
/// ```
/// use std::time::Duration;
///
/// use reactor_server::auth::{Algorithm, Identity, Jwt, JwtSigner};
///
/// let secret = b"thirty-two bytes, or more than that";
/// let signer = JwtSigner::new(Algorithm::Hs256, secret)?.audience("notes");
/// let ada = Identity::new("ada").with_claim("admin", true);
/// let token = signer.sign(&ada, Duration::from_secs(900))?;
///
/// let seen = Jwt::new(Algorithm::Hs256, secret)?.audience("notes").verify(&token)?;
/// assert_eq!((seen.id(), seen.claim("admin")), ("ada", Some(true)));
/// # Ok::<(), reactor_server::Error>(())
/// ```
///
/// An RSA signature takes about a millisecond, so make many of them in
/// [`blocking`](crate::blocking()).
#[derive(Clone)]
#[must_use]
pub struct JwtSigner {
    key: Arc<Key>,
    header: Value,
    claims: Map<String, Value>,
}

enum Key {
    Secret(Box<hmac::Key>),
    Rsa(RsaKeyPair, &'static dyn RsaEncoding),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl JwtSigner {
    /// Signs with `key`: for HMAC a secret at least as long as the hash, and otherwise a
    /// `PRIVATE KEY` in PEM.
    pub fn new(algorithm: Algorithm, key: impl AsRef<[u8]>) -> Result<Self> {
        let name = algorithm.describe().0;
        let key = Key::parse(algorithm, key.as_ref());
        Ok(Self {
            key: Arc::new(key.map_err(|why| Error::internal(format!("the key for {name} {why}")))?),
            header: json!({"alg": name, "typ": "JWT"}),
            claims: Map::new(),
        })
    }

    /// Sets `iss`.
    pub fn issuer(mut self, issuer: impl Into<String>) -> Self {
        self.claims.insert("iss".into(), issuer.into().into());
        self
    }

    /// Sets `aud`.
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.claims.insert("aud".into(), audience.into().into());
        self
    }

    /// Sets the header's `kid`, by which some verifiers choose a key.
    pub fn key_id(mut self, id: impl Into<String>) -> Self {
        self.header["kid"] = id.into().into();
        self
    }

    /// A token with the identity's claims. `sub`, `iat`, `exp` and what this signer sets replace
    /// any claims of those names.
    pub fn sign(&self, identity: &Identity, lifetime: Duration) -> Result<String> {
        let now = crate::clock::now().duration_since(UNIX_EPOCH);
        let now = now.unwrap_or_default().as_secs();
        let mut claims = identity.claims.clone();
        claims.extend(self.claims.clone());
        claims.insert("sub".into(), identity.id().into());
        claims.insert("iat".into(), now.into());
        claims.insert("exp".into(), now.saturating_add(lifetime.as_secs()).into());
        let parts = [&self.header, &claims.into()].map(|it| URL_SAFE_NO_PAD.encode(it.to_string()));
        let signed = parts.join(".");
        let signature = URL_SAFE_NO_PAD.encode(self.key.sign(signed.as_bytes())?);
        Ok(format!("{signed}.{signature}"))
    }
}

/// Leaves out the key.
impl fmt::Debug for JwtSigner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut signer = f.debug_struct("JwtSigner");
        signer.field("header", &self.header).finish_non_exhaustive()
    }
}

impl Key {
    fn parse(algorithm: Algorithm, key: &[u8]) -> Result<Self, String> {
        if let (_, Primitive::Mac(mac)) = algorithm.describe() {
            return secret(mac, key).map(Self::Secret);
        }
        let der = PrivateKeyDer::from_pem_slice(key);
        let der = der.map_err(|_| "must be PEM that has a PRIVATE KEY, without a password")?;
        let der = der.secret_der();
        let rsa = |padding| {
            let pair = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
            pair.map(|pair| Self::Rsa(pair, padding))
        };
        let ecdsa = |curve| EcdsaKeyPair::from_private_key_der(curve, der).map(Self::Ecdsa);
        let parsed = match algorithm {
            Algorithm::Rs256 => rsa(&signature::RSA_PKCS1_SHA256),
            Algorithm::Rs384 => rsa(&signature::RSA_PKCS1_SHA384),
            Algorithm::Rs512 => rsa(&signature::RSA_PKCS1_SHA512),
            Algorithm::Ps256 => rsa(&signature::RSA_PSS_SHA256),
            Algorithm::Ps384 => rsa(&signature::RSA_PSS_SHA384),
            Algorithm::Ps512 => rsa(&signature::RSA_PSS_SHA512),
            Algorithm::Es256 => ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            Algorithm::Es384 => ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            Algorithm::Es512 => ecdsa(&signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            _ => Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(Self::Ed25519),
        };
        parsed.map_err(|why| format!("is of another kind: {why}"))
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let random = SystemRandom::new();
        Ok(match self {
            Self::Secret(key) => hmac::sign(key, message).as_ref().into(),
            Self::Ecdsa(pair) => pair.sign(&random, message)?.as_ref().into(),
            Self::Ed25519(pair) => pair.sign(message).as_ref().into(),
            Self::Rsa(pair, padding) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(*padding, &random, message, &mut signature)?;
                signature
            }
        })
    }
}
