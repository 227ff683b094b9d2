//! An account's key, and the messages that it signs (RFC 7515, as RFC 8555 §6.2 has it).

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use crate::config::ExternalAccount;

pub(super) fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub(super) struct AccountKey(EcdsaKeyPair);

impl AccountKey {
    /// A new one, as PKCS#8 in base64url.
    pub(super) fn generate() -> Result<String, String> {
        let made = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new());
        made.map(encode)
            .map_err(|it| format!("cannot make a key: {it}"))
    }

    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let key = EcdsaKeyPair::from_pkcs8(
            &ES256,
            &BASE64_URL_SAFE_NO_PAD.decode(text).unwrap_or_default(),
        );
        key.map(Self)
            .map_err(|it| format!("the stored account's key is unusable: {it}"))
    }

    /// The members are in the order that a thumbprint needs (RFC 7638 §3.2).
    pub(super) fn public(&self) -> Value {
        let (x, y) = self.0.public_key().as_ref()[1..].split_at(32);
        json!({"crv": "P-256", "kty": "EC", "x": encode(x), "y": encode(y)})
    }

    /// RFC 8555 §8.1.
    pub(super) fn authorization(&self, token: &str) -> String {
        format!(
            "{token}.{}",
            encode(digest(&SHA256, self.public().to_string().as_bytes()))
        )
    }

    /// No payload makes it a POST-as-GET.
    pub(super) fn sign(
        &self,
        mut protected: Value,
        payload: Option<&Value>,
    ) -> Result<Value, String> {
        protected["alg"] = "ES256".into();
        let sign = |input: &[u8]| {
            self.0
                .sign(&SystemRandom::new(), input)
                .map(encode)
                .map_err(|it| format!("cannot sign: {it}"))
        };
        flattened(&protected, payload, sign)
    }

    /// RFC 8555 §7.3.4.
    pub(super) fn binding(&self, external: &ExternalAccount, url: &str) -> Result<Value, String> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &external.key().unwrap_or_default());
        let protected = json!({"alg": "HS256", "kid": external.key_id, "url": url});
        flattened(&protected, Some(&self.public()), |input| {
            Ok(encode(hmac::sign(&key, input)))
        })
    }
}

fn flattened(
    protected: &Value,
    payload: Option<&Value>,
    sign: impl FnOnce(&[u8]) -> Result<String, String>,
) -> Result<Value, String> {
    let (protected, payload) = (
        encode(protected.to_string()),
        encode(payload.map(Value::to_string).unwrap_or_default()),
    );
    let signature = sign(format!("{protected}.{payload}").as_bytes())?;
    Ok(json!({"protected": protected, "payload": payload, "signature": signature}))
}
