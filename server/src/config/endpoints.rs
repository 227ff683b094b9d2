//! Where the built-in endpoints are served.

use serde::{Deserialize, Serialize};

/// Where the built-in endpoints are served.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Endpoints {
    /// Whether any is. `false` in place of the section says the same.
    pub enabled: bool,
    /// Where /health is.
    pub health: Exposure,
    /// Where /ready is.
    pub ready: Exposure,
    /// Where /stats is.
    pub stats: Exposure,
    /// Where /metrics is, if metrics.enabled is on.
    pub metrics: Exposure,
}

impl Default for Endpoints {
    fn default() -> Self {
        let [health, ready, stats, metrics] = [Exposure::Auto; 4];
        Self {
            enabled: true,
            health,
            ready,
            stats,
            metrics,
        }
    }
}

/// The listeners that serve an endpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Exposure {
    /// All, except that /stats and /metrics keep to the private ones if there are any.
    #[default]
    Auto,
    /// All.
    Public,
    /// Only the private ones.
    Private,
    /// None.
    Off,
}
