//! Chooses an upstream, passing over those that are in trouble.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Settings;
use super::upstream::Upstream;
use crate::config::Balance;
use crate::http::Request;

/// The upstreams' places, each as often as its weight and evenly spread: a b a, not a a b.
pub(super) fn rota(upstreams: &[Upstream]) -> Vec<usize> {
    let turns = upstreams.iter().enumerate().flat_map(|(index, it)| {
        (0..it.weight).map(move |turn| ((f64::from(turn) + 0.5) / f64::from(it.weight), index))
    });
    let mut turns = Vec::from_iter(turns);
    turns.sort_by(|a, b| a.0.total_cmp(&b.0));
    turns.into_iter().map(|it| it.1).collect()
}

/// Whose turn it is. Each clone has its own, so that no two cores write to one; it is atomic only
/// so that the proxy can be handed to the workers.
#[derive(Debug, Default)]
pub(super) struct Cursor(AtomicUsize);

impl Cursor {
    /// An upstream that has not been `tried`. One that is in trouble is better than none.
    #[inline]
    pub(super) fn next(
        &self,
        settings: &Settings,
        request: &Request,
        tried: &[usize],
    ) -> Option<usize> {
        let (upstreams, rota) = (&settings.upstreams, &settings.rota);
        if upstreams.len() == 1 {
            return tried.is_empty().then_some(0);
        }
        let untried = || (0..upstreams.len()).filter(|it| !tried.contains(it));
        let trouble = untried().map(|it| upstreams[it].trouble()).min()?;
        let is_fit =
            |index: &usize| !tried.contains(index) && upstreams[*index].trouble() <= trouble;
        let chosen = if let Some(key) = key_of(&settings.balance, request) {
            let scored = untried()
                .filter(is_fit)
                .map(|it| (score(&upstreams[it], key), it));
            scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1)
        } else {
            let start = self.0.load(Relaxed);
            let mut turns = (start..rota.len())
                .chain(0..start)
                .filter(|&turn| is_fit(&rota[turn]));
            let load = |turn: usize| {
                upstreams[rota[turn]].active() as f64 / f64::from(upstreams[rota[turn]].weight)
            };
            let turn = match settings.balance {
                Balance::LeastConnections => turns.min_by(|&a, &b| load(a).total_cmp(&load(b))),
                _ => turns.next(),
            };
            turn.inspect(|turn| self.0.store(turn + 1, Relaxed))
                .map(|turn| rota[turn])
        };
        // Another worker may have rested the last fit one meanwhile.
        chosen.or_else(|| untried().next())
    }
}

impl Clone for Cursor {
    fn clone(&self) -> Self {
        Self::default()
    }
}

fn key_of(balance: &Balance, request: &Request) -> Option<u64> {
    match balance {
        Balance::ClientIp => Some(match request.client_ip()? {
            std::net::IpAddr::V4(address) => hash(&address.octets()),
            // A host changes the rest of its address for privacy (RFC 8981).
            std::net::IpAddr::V6(address) => hash(&address.octets()[..8]),
        }),
        Balance::Cookie(name) => Some(hash(request.cookie(name).ok()??.as_bytes())),
        _ => None,
    }
}

/// Weighted rendezvous hashing: when an upstream comes or goes, only its own clients move.
fn score(upstream: &Upstream, key: u64) -> f64 {
    let draw = hash(&(upstream.seed(hash) ^ key).to_le_bytes()) >> 12;
    f64::from(upstream.weight) / -((draw as f64 + 0.5) / (1u64 << 52) as f64).ln()
}

/// FNV-1a with SplitMix64's finisher. It must stay the same in every release, or an upgrade would
/// move every client.
fn hash(bytes: &[u8]) -> u64 {
    let sum = (bytes.iter()).fold(0xcbf2_9ce4_8422_2325_u64, |sum, &it| {
        (sum ^ u64::from(it)).wrapping_mul(0x100_0000_01b3)
    });
    let sum = (sum ^ sum >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let sum = (sum ^ sum >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    sum ^ sum >> 31
}
