//! Fits the workers to a cap on the process's memory, so that a limit refuses before it runs out.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use crate::config::Config;

/// Buffered bodies may take one part in this many of the cap. A growing buffer has up to twice the
/// room that it is charged for, and connections and the application need the rest.
const BODY_SHARE: u64 = 4;
/// However many workers share the cap, each can hold a few ordinary bodies.
const MIN_BODY_BUDGET: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Memory {
    /// The lowest of `RLIMIT_AS`, `RLIMIT_DATA` and the cgroup's limits.
    cap: Option<u64>,
    workers: u64,
}

impl Memory {
    /// Call it before the workers' threads start.
    pub(super) fn prepare(workers: usize) -> Self {
        let [address_space, data] = [Resource::As, Resource::Data].map(|r| getrlimit(r).current);
        #[cfg(target_env = "gnu")]
        if let Some(bytes) = address_space {
            limit_arenas(bytes);
        }
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let cgroup = cgroup_limit(Path::new("/sys/fs/cgroup"), &membership);
        Self {
            cap: [address_space, data, cgroup].into_iter().flatten().min(),
            workers: workers.max(1) as u64,
        }
    }

    /// One worker's `max_buffered_body_bytes`. Only the default gives way to the cap.
    pub(super) fn body_budget(&self, config: &Config) -> u64 {
        let configured = config.max_buffered_body_bytes;
        match self.cap {
            Some(cap) if configured == Config::default().max_buffered_body_bytes => {
                let largest = config.max_body_size.max(config.max_ws_message_size);
                let floor = MIN_BODY_BUDGET.max(largest);
                (cap / BODY_SHARE / self.workers).max(floor).min(configured)
            }
            _ => configured,
        }
    }

    /// Tells the operator if the cap has lowered the budget.
    pub(super) fn announce(&self, config: &Config) {
        let budget = self.body_budget(config);
        if let Some(cap) = self.cap.filter(|_| budget < config.max_buffered_body_bytes) {
            let cap = cap >> 20;
            tracing::info!("memory is capped at {cap} MiB, so max_buffered_body_bytes is {budget}");
        }
    }
}

/// glibc reserves 64 MiB of address space for each thread's arena, so a few threads would use up a
/// small `RLIMIT_AS` while holding almost nothing. This leaves the arenas a quarter of it.
#[cfg(target_env = "gnu")]
fn limit_arenas(address_space: u64) {
    let arenas = (address_space / 4 / (64 << 20)).clamp(1, 1024);
    // SAFETY: the call takes two integers, and locks what it changes.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas as libc::c_int) };
}

/// The lowest `memory.max` of a version 2 cgroup and its parents.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let group = membership.lines().find_map(|l| l.strip_prefix("0::/"))?;
    let limit = |group: &Path| {
        let text = fs::read_to_string(root.join(group).join("memory.max")).ok()?;
        text.trim().parse().ok()
    };
    Path::new(group).ancestors().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_budget_gives_way() {
        let budget = |cap, workers, config: &Config| Memory { cap, workers }.body_budget(config);
        let mut config = Config::default();
        assert_eq!(budget(None, 2, &config), 256 << 20);
        assert_eq!(budget(Some(1 << 40), 2, &config), 256 << 20);
        assert_eq!(budget(Some(256 << 20), 2, &config), 32 << 20);
        assert_eq!(budget(Some(256 << 20), 64, &config), 16 << 20);
        config.max_buffered_body_bytes = 200 << 20;
        assert_eq!(budget(Some(256 << 20), 2, &config), 200 << 20);
    }

    #[test]
    fn the_lowest_cgroup_limit_counts() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        fs::create_dir_all(root.join("a/b")).unwrap();
        for (group, limit) in [("", "900\n"), ("a", "500\n"), ("a/b", "max\n")] {
            fs::write(root.join(group).join("memory.max"), limit).unwrap();
        }
        assert_eq!(cgroup_limit(root, "1:cpu:/x\n0::/a/b\n"), Some(500));
        assert_eq!(cgroup_limit(root, "0::/\n"), Some(900));
        assert_eq!(cgroup_limit(root, ""), None);
    }
}
