//! Rates and latencies from two readings of the server's counters.

// The plain lines use only some of this.
#![cfg_attr(not(feature = "monitor"), allow(dead_code))]

use std::time::{Duration, Instant};

use reactor_server::host::{Counters, LATENCY_BOUNDS_US, UpstreamReport};
use serde::Deserialize;
use serde_json::Value;

use crate::failure::{Context, Result};

/// One reading: the part of the server's status that a monitor shows.
#[derive(Deserialize)]
pub(super) struct Sample {
    #[serde(skip, default = "Instant::now")]
    taken: Instant,
    pub(super) pid: u64,
    pub(super) phase: String,
    pub(super) backend: String,
    pub(super) addresses: Vec<String>,
    pub(super) uptime_seconds: u64,
    pub(super) workers: Vec<WorkerSample>,
    #[serde(default)]
    pub(super) upstreams: Vec<UpstreamReport>,
    #[serde(skip)]
    pub(super) total: Counters,
}

#[derive(Deserialize)]
pub(super) struct WorkerSample {
    pub(super) cpu: Option<u64>,
    pub(super) counters: Counters,
}

impl Sample {
    pub(super) fn read(status: Value) -> Result<Self> {
        let mut sample: Self = serde_json::from_value(status).cannot("read the server's status")?;
        sample.total = Counters::sum(sample.workers.iter().map(|worker| &worker.counters));
        Ok(sample)
    }

    /// Such as `2/3`: those that are up, of all. None without a proxy.
    pub(super) fn upstreams_up(&self) -> Option<String> {
        let up = self.upstreams.iter().filter(|it| it.state == "up").count();
        (!self.upstreams.is_empty()).then(|| format!("{up}/{}", self.upstreams.len()))
    }

    /// The responses so far, from 1xx to 5xx.
    pub(super) fn by_class(&self) -> [u64; 5] {
        by_class(&self.total)
    }
}

/// What happened each second between two samples.
#[derive(Default)]
pub(super) struct Rates {
    pub(super) requests: f64,
    pub(super) by_class: [f64; 5],
    pub(super) median: Option<Duration>,
    pub(super) p99: Option<Duration>,
    pub(super) workers: Vec<WorkerRates>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct WorkerRates {
    pub(super) requests: f64,
    pub(super) bytes_in: f64,
    pub(super) bytes_out: f64,
}

impl Rates {
    pub(super) fn between(before: &Sample, now: &Sample) -> Self {
        let seconds = now
            .taken
            .duration_since(before.taken)
            .as_secs_f64()
            .max(1e-3);
        let rate = |then: u64, now: u64| now.saturating_sub(then) as f64 / seconds;
        // After an upgrade or a restart, the counters begin again from zero.
        let zero = Counters::default();
        let before = Some(before).filter(|before| before.pid == now.pid);
        let workers = now.workers.iter().enumerate().map(|(index, worker)| {
            let then = before.and_then(|before| before.workers.get(index));
            let (then, now) = (then.map_or(&zero, |then| &then.counters), &worker.counters);
            WorkerRates {
                requests: rate(then.requests_total, now.requests_total),
                bytes_in: rate(then.bytes_received, now.bytes_received),
                bytes_out: rate(then.bytes_sent, now.bytes_sent),
            }
        });
        let (then, now) = (before.map_or(&zero, |before| &before.total), &now.total);
        let buckets = now.latency_buckets.iter().zip(then.latency_buckets);
        let buckets: Vec<u64> = buckets
            .map(|(now, then)| now.saturating_sub(then))
            .collect();
        let bounds = LATENCY_BOUNDS_US.map(Duration::from_micros);
        Self {
            requests: rate(then.requests_total, now.requests_total),
            by_class: std::array::from_fn(|class| {
                rate(by_class(then)[class], by_class(now)[class])
            }),
            median: quantile(&buckets, &bounds, 0.5),
            p99: quantile(&buckets, &bounds, 0.99),
            workers: workers.collect(),
        }
    }
}

fn by_class(counters: &Counters) -> [u64; 5] {
    std::array::from_fn(|class| {
        counters.responses_http1[class]
            + counters.responses_http2[class]
            + counters.responses_http3[class]
    })
}

/// Interpolates within the bucket that holds the quantile, as Prometheus does.
fn quantile(buckets: &[u64], bounds: &[Duration], fraction: f64) -> Option<Duration> {
    let mut rank = buckets.iter().sum::<u64>() as f64 * fraction;
    let mut lower = Duration::ZERO;
    for (index, &count) in buckets.iter().enumerate() {
        let upper = bounds.get(index).copied().unwrap_or(lower);
        if count > 0 && rank <= count as f64 {
            return Some(lower + upper.saturating_sub(lower).mul_f64(rank / count as f64));
        }
        rank -= count as f64;
        lower = upper;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_interpolated_and_stop_at_the_last_bound() {
        let bounds = [10, 20].map(Duration::from_millis);
        assert_eq!(
            quantile(&[0, 4, 0], &bounds, 0.5),
            Some(Duration::from_millis(15))
        );
        assert_eq!(quantile(&[90, 0, 10], &bounds, 0.99), Some(bounds[1]));
        assert_eq!(quantile(&[0, 0, 0], &bounds, 0.5), None);
    }
}
