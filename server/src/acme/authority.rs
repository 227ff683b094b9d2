//! A conversation with the authority: its directory, nonces, our account, and its complaints.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Acme;
use super::jws::AccountKey;
use crate::client::RequestBuilder;
use crate::http::Headers;
use crate::io::sleep;

/// Tries of one request. An authority may refuse any nonce (RFC 8555 §6.5).
const MAX_NONCES: usize = 30;
/// Of the authority's own words, in the log.
const MAX_DETAIL: usize = 600;
const ACCOUNT: &str = "_account";
const AGENT: &str = concat!("reactor_server/", env!("CARGO_PKG_VERSION"));

#[derive(Debug, Default)]
pub(super) struct Fault {
    pub(super) message: String,
    /// The last word of the problem's type, such as `badNonce`.
    pub(super) kind: String,
    pub(super) retry_after: Option<Duration>,
}

impl<T: ToString> From<T> for Fault {
    fn from(cause: T) -> Self {
        Self {
            message: cause.to_string(),
            ..Self::default()
        }
    }
}

impl Fault {
    /// From a problem document (RFC 8555 §6.7).
    pub(super) fn of(problem: &Value, otherwise: &str) -> Self {
        let kind = problem["type"]
            .as_str()
            .and_then(|it| it.rsplit(':').next())
            .unwrap_or_default();
        let said = format!(
            "{} ({kind})",
            problem["detail"].as_str().unwrap_or(otherwise)
        );
        let message = said
            .trim_end_matches(" ()")
            .chars()
            .take(MAX_DETAIL)
            .map(|it| if it.is_control() { ' ' } else { it });
        Self {
            message: message.collect(),
            kind: kind.into(),
            retry_after: None,
        }
    }
}

pub(super) struct Answer {
    headers: Headers,
    pub(super) body: Bytes,
    /// Null if the body is none.
    pub(super) json: Value,
}

impl Answer {
    pub(super) fn location(&self) -> Result<String, Fault> {
        Ok(self
            .headers
            .get("location")
            .ok_or("the authority's answer has no Location")?
            .into())
    }

    /// RFC 9110 §10.2.3.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        let value = self.headers.get("retry-after")?;
        let until = || {
            Some(
                httpdate::parse_http_date(value)
                    .ok()?
                    .duration_since(SystemTime::now())
                    .unwrap_or_default(),
            )
        };
        value.parse().ok().map(Duration::from_secs).or_else(until)
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    key: String,
    url: Option<String>,
    email: Option<String>,
}

pub(super) struct Authority<'a> {
    acme: &'a Acme,
    pub(super) directory: Value,
    nonce: Option<String>,
}

/// What requests are signed with.
pub(super) struct Account {
    pub(super) key: AccountKey,
    /// None until the authority knows the key.
    url: Option<String>,
}

/// The directory and the answers name further URLs, and none may be in the clear (§6.1).
pub(super) fn url_in(value: &Value) -> Result<&str, Fault> {
    let url = value.as_str().filter(|it| it.starts_with("https://"));
    Ok(url.ok_or(
        "the authority's answer lacks an https URL that it should have; is acme.directory right?",
    )?)
}

impl<'a> Authority<'a> {
    pub(super) async fn reach(acme: &'a Acme) -> Result<Self, Fault> {
        let mut authority = Self {
            acme,
            directory: Value::Null,
            nonce: None,
        };
        authority.directory = authority.get(&acme.settings.directory).await?.json;
        Ok(authority)
    }

    pub(super) async fn get(&mut self, url: &str) -> Result<Answer, Fault> {
        self.exchange(self.acme.client.get(url)).await
    }

    async fn exchange(&mut self, request: RequestBuilder) -> Result<Answer, Fault> {
        let mut response = request.header("User-Agent", AGENT).send().await?;
        let (status, body) = (response.status(), response.bytes().await?);
        self.nonce = response.header("replay-nonce").map(String::from);
        let json = serde_json::from_slice(&body).unwrap_or_default();
        let answer = Answer {
            headers: response.headers().clone(),
            body,
            json,
        };
        match status.is_success() {
            true => Ok(answer),
            false => Err(Fault {
                retry_after: answer.retry_after(),
                ..Fault::of(&answer.json, &format!("the authority answered {status}"))
            }),
        }
    }

    pub(super) async fn post(
        &mut self,
        account: &Account,
        url: &str,
        payload: Option<&Value>,
    ) -> Result<Answer, Fault> {
        let mut tries = 0;
        loop {
            if self.nonce.is_none() {
                self.exchange(self.acme.client.head(url_in(&self.directory["newNonce"])?))
                    .await?;
            }
            let mut protected = json!({"url": url, "nonce": self.nonce.take().ok_or("the authority gave no nonce")?});
            match &account.url {
                Some(id) => protected["kid"] = json!(id),
                None => protected["jwk"] = account.key.public(),
            }
            let request = self
                .acme
                .client
                .post(url)
                .header("Content-Type", "application/jose+json");
            tries += 1;
            match self
                .exchange(request.json(&account.key.sign(protected, payload)?))
                .await
            {
                Err(fault) if fault.kind == "badNonce" && tries < MAX_NONCES => {}
                outcome => return outcome,
            }
        }
    }

    /// The stored account, which is made if need be. With `is_unknown`, the authority has lost it.
    pub(super) async fn account(&mut self, is_unknown: bool) -> Result<Account, Fault> {
        let Acme {
            storage, settings, ..
        } = self.acme;
        let _lock = loop {
            match storage.try_lock(ACCOUNT)? {
                Some(lock) => break lock,
                None => sleep(Duration::from_millis(50)).await,
            }
        };
        let mut stored = match storage.read(ACCOUNT)? {
            Some(stored) => stored,
            None => Stored {
                key: AccountKey::generate()?,
                url: None,
                email: None,
            },
        };
        let mut account = Account {
            key: AccountKey::parse(&stored.key)?,
            url: stored.url.clone().filter(|_| !is_unknown),
        };
        let mut payload = json!({"contact": Vec::from_iter(settings.email.iter().map(|it| format!("mailto:{it}")))});
        match account.url.clone() {
            Some(_) if stored.email == settings.email => return Ok(account),
            Some(url) => {
                if let Err(fault) = self.post(&account, &url, Some(&payload)).await {
                    tracing::warn!(
                        "acme: the account's email could not be changed: {}",
                        fault.message
                    );
                    return Ok(account);
                }
            }
            None => {
                // First, so that no crash leaves an account whose key is lost.
                storage.keep(ACCOUNT, &stored)?;
                let url = url_in(&self.directory["newAccount"])?.to_owned();
                payload["termsOfServiceAgreed"] = settings.accept_terms.into();
                if let Some(external) = &settings.external_account {
                    payload["externalAccountBinding"] = account.key.binding(external, &url)?;
                }
                account.url = Some(
                    self.post(&account, &url, Some(&payload))
                        .await?
                        .location()?,
                );
            }
        }
        (stored.url, stored.email) = (account.url.clone(), settings.email.clone());
        storage.keep(ACCOUNT, &stored)?;
        Ok(account)
    }
}
