//! A certificate for development, which no client trusts.

use std::sync::LazyLock;

use rcgen::{CertificateParams, DnType, KeyPair};
use time::{Duration, OffsetDateTime};

use super::files::Identity;

const NAMES: [&str; 4] = ["localhost", "*.localhost", "127.0.0.1", "::1"];

/// The same for the life of the process, so that a browser's exception outlives a reload.
pub(super) fn identity() -> Result<Identity, String> {
    static MADE: LazyLock<Result<Identity, String>> = LazyLock::new(|| {
        let key = KeyPair::generate().map_err(|it| it.to_string())?;
        let mut params =
            CertificateParams::new(NAMES.map(String::from)).map_err(|it| it.to_string())?;
        params
            .distinguished_name
            .push(DnType::CommonName, "localhost");
        params.not_before = OffsetDateTime::now_utc() - Duration::HOUR;
        params.not_after = params.not_before + Duration::days(365);
        Ok(Identity {
            key: super::certified(
                &params.self_signed(&key).map_err(|it| it.to_string())?,
                &key,
            )?,
            names: NAMES.map(String::from).into(),
            expiry: params.not_after.unix_timestamp(),
            warning: None,
        })
    });
    MADE.clone()
}
