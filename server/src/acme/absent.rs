//! Stands in where the feature `acme` is off, and the config's checks refuse the section.

use std::sync::Arc;

use super::CertificateReport;
use crate::config::Config;
use crate::drain::Drain;
use crate::router::Router;
use crate::setup_error::SetupError;
use crate::tls::Ordered;

pub(crate) enum Acme {}

impl Acme {
    pub(crate) fn prepare(
        _: &Config,
        _: &mut Vec<String>,
    ) -> Result<Option<Arc<Self>>, SetupError> {
        Ok(None)
    }

    pub(crate) fn resolver(self: &Arc<Self>) -> Arc<dyn Ordered> {
        match **self {}
    }

    pub(crate) fn answering(&self, _: Router) -> Router {
        match *self {}
    }

    pub(crate) fn reports(&self) -> Vec<CertificateReport> {
        match *self {}
    }
}

#[derive(Default)]
pub(crate) struct Renewer {}

impl Renewer {
    pub(crate) fn keep(&self, _: Option<Arc<Acme>>) {}

    pub(crate) fn stop(&self, _: Drain) {}
}
