//! What a worker knows of the disk: one bounded cache for all of its routes.
//!
//! An entry answers for a second after it was checked. In the second half of that, a hit also has
//! it checked again, in the background if that would wait, so a file in steady demand never keeps a request waiting.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::load::{self, Content, Found};
use super::quick::Quick;
use super::version::Stamp;
use super::{Settings, path};
use crate::http::{Error, Result};
use crate::io::{self, Event, Tick};

const RECHECK_AFTER: Duration = Duration::from_millis(500);
const VALID_FOR: Duration = Duration::from_millis(990);

/// An entry in no demand is dropped, so that a deleted file gives its space back.
const IDLE_LIFETIME: Duration = Duration::from_secs(5);

/// Past any of these, the entries least in demand are dropped.
const CAPACITY: Weight = Weight {
    entries: 4096,
    bytes: 16 << 20,
    descriptors: 256,
};

/// A full cache takes in a file that was cheap to find only if it was found within so many misses
/// before. Any other would be pushed out again before its next request.
const ADMISSION_DISTANCE: u32 = 256;

/// Different paths that may wait for the disk. One more is a 503.
const MAX_CHECKS: usize = 4096;

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

/// What `target`, a path below the root as the client spelled it, names.
#[inline]
pub(super) async fn lookup(settings: &Arc<Settings>, target: &str) -> Result<Rc<Found>> {
    match CACHE.with_borrow_mut(|cache| cache.lookup(settings, target))? {
        Lookup::Known(found) => Ok(found),
        Lookup::Pending(check) => check.outcome().await,
    }
}

enum Lookup {
    Known(Rc<Found>),
    Pending(Rc<Check>),
}

#[derive(Default)]
struct Cache {
    /// A key is the id of the settings and the target. A hit thus needs no decoding.
    entries: HashMap<Rc<[u8]>, Entry>,
    weight: Weight,
    /// All who want one path at the same time share a check.
    checks: HashMap<Rc<[u8]>, Rc<Check>>,
    /// The key being looked up.
    key: Vec<u8>,
    quick: Quick,
    missing: Option<Rc<Found>>,
    /// Files that have left the cache, and are still to be closed.
    closing: Vec<Found>,
    is_swept: bool,
}

struct Entry {
    found: Rc<Found>,
    weight: Weight,
    /// When the check that vouches for it began.
    checked: Tick,
    last_hit: Option<Tick>,
}

#[derive(Clone, Copy, Default)]
struct Weight {
    entries: usize,
    bytes: usize,
    descriptors: usize,
}

#[derive(Default)]
struct Check {
    done: Rc<Event>,
    outcome: OnceCell<Result<Rc<Found>, String>>,
}

impl Cache {
    #[inline]
    fn lookup(&mut self, settings: &Arc<Settings>, target: &str) -> Result<Lookup> {
        self.key.clear();
        self.key.extend_from_slice(&settings.id.to_ne_bytes());
        self.key.extend_from_slice(target.as_bytes());
        let Some(entry) = self.entries.get_mut(&self.key[..]) else {
            return self.check(settings, target, None);
        };
        entry.last_hit = Some(Tick::now());
        let (found, age) = (entry.found.clone(), Tick::now().since(entry.checked));
        if age >= RECHECK_AFTER {
            let check = self.check(settings, target, Some(found.clone()));
            if age >= VALID_FOR || matches!(check, Ok(Lookup::Known(_))) {
                return check;
            }
        }
        Ok(Lookup::Known(found))
    }

    /// Has the disk asked about the current key, unless that is under way.
    #[inline(never)]
    fn check(
        &mut self,
        settings: &Arc<Settings>,
        target: &str,
        known: Option<Rc<Found>>,
    ) -> Result<Lookup> {
        if let Some(check) = self.checks.get(&self.key[..]) {
            return Ok(Lookup::Pending(check.clone()));
        }
        let path = settings
            .single
            .clone()
            .map_or_else(|| path::decode(target), |it| Ok(Some(it)));
        let Some(path) = path? else {
            return Ok(Lookup::Known(Rc::new(Found::Missing)));
        };
        if let Some(found) = self.check_quickly(settings, &path, known.as_ref()) {
            return Ok(Lookup::Known(found));
        }
        if self.checks.len() >= MAX_CHECKS {
            let message = format!("{MAX_CHECKS} files are waiting for the disk already");
            return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, message));
        }
        let (key, check) = (Rc::from(&self.key[..]), Rc::new(Check::default()));
        self.checks.insert(Rc::clone(&key), check.clone());
        let (settings, shared, began) = (settings.clone(), check.clone(), Tick::now());
        io::spawn_detached(async move {
            let outcome = ask_disk(settings, path, known).await;
            CACHE.with_borrow_mut(|cache| cache.settle(key, outcome.clone().ok(), began));
            let _ = shared.outcome.set(outcome);
            shared.done.set();
        });
        Ok(Lookup::Pending(check))
    }

    fn check_quickly(
        &mut self,
        settings: &Settings,
        path: &[u8],
        known: Option<&Rc<Found>>,
    ) -> Option<Rc<Found>> {
        let finding = self
            .quick
            .find(settings, path, known.and_then(|it| stamps_of(it)));
        self.keep_swept();
        let finding = finding?;
        if let (Some(Found::Missing), None) = (&finding.found, known) {
            return Some(
                self.missing
                    .get_or_insert_with(|| Found::Missing.into())
                    .clone(),
            );
        }
        let Some(found) = finding.found.map(Rc::new) else {
            self.entries.get_mut(&self.key[..])?.checked = finding.as_of;
            return known.cloned();
        };
        let has_room = || {
            !self
                .weight
                .combine(Weight::of(&self.key, &found), usize::saturating_add)
                .exceeds(CAPACITY)
        };
        let is_in_demand = finding.distance.is_some_and(|it| it <= ADMISSION_DISTANCE);
        // To find a name missing again costs less than to remember it.
        let is_kept =
            matches!(*found, Found::Resource(_)) && (known.is_some() || is_in_demand || has_room());
        if is_kept || known.is_some() {
            self.settle(
                self.key[..].into(),
                is_kept.then(|| found.clone()),
                finding.as_of,
            );
        }
        Some(found)
    }

    fn keep_swept(&mut self) {
        if !std::mem::replace(&mut self.is_swept, true) {
            io::spawn_detached(sweep());
        }
    }

    fn settle(&mut self, key: Rc<[u8]>, found: Option<Rc<Found>>, checked: Tick) {
        self.checks.remove(&key);
        let last_hit = self.remove(&key);
        if let Some(found) = found {
            let weight = Weight::of(&key, &found);
            self.weight = self.weight.combine(weight, usize::saturating_add);
            let entry = Entry {
                found,
                weight,
                checked,
                last_hit,
            };
            self.entries.insert(key, entry);
            if self.weight.exceeds(CAPACITY) {
                self.evict();
            }
            self.keep_swept();
        }
        self.close_removed();
    }

    /// Frees an eighth at a time, which pays for the sorting. Entries that were never hit go first,
    /// so that a crawler does not push out the files in demand.
    fn evict(&mut self) {
        let goal = CAPACITY.combine(CAPACITY, |all, _| all - all / 8);
        let rank =
            |(key, it): (&Rc<[u8]>, &Entry)| (it.last_hit, it.checked, it.weight, key.clone());
        let mut ranked: Vec<_> = self.entries.iter().map(rank).collect();
        ranked.sort_unstable_by_key(|&(last_hit, checked, ..)| (last_hit, checked));
        for (.., weight, key) in ranked {
            if self.weight.entries > goal.entries
                || self.weight.bytes > goal.bytes
                || (self.weight.descriptors > goal.descriptors && weight.descriptors > 0)
            {
                self.remove(&key);
            }
        }
    }

    /// Returns the entry's last hit.
    fn remove(&mut self, key: &[u8]) -> Option<Tick> {
        let entry = self.entries.remove(key)?;
        self.weight = self.weight.combine(entry.weight, usize::saturating_sub);
        if entry.weight.descriptors > 0 {
            self.closing.extend(Rc::into_inner(entry.found));
        }
        entry.last_hit
    }

    /// The last close of a deleted file waits while its blocks are freed. One job takes them all,
    /// since a job for each would start dozens of threads.
    fn close_removed(&mut self) {
        if !self.closing.is_empty() {
            let files = std::mem::take(&mut self.closing);
            drop(io::blocking(move || drop(files)));
        }
    }
}

fn stamps_of(found: &Found) -> Option<&[Stamp]> {
    match found {
        Found::Resource(resource) => resource.stamps.as_deref(),
        _ => None,
    }
}

async fn ask_disk(
    settings: Arc<Settings>,
    path: Vec<u8>,
    known: Option<Rc<Found>>,
) -> Result<Rc<Found>, String> {
    let stamps = known.as_deref().and_then(stamps_of).map(<[_]>::to_vec);
    let loaded = io::blocking(move || {
        load::load(&settings, &path, stamps.as_deref())
            .map_err(|error| format!("cannot read from {}: {error}", settings.root.display()))
    });
    let changed = loaded.await.map_err(|error| error.to_string())??;
    let found = changed.map(Rc::new).or(known);
    Ok(found.unwrap_or_else(|| Rc::new(Found::Missing)))
}

/// Runs while the cache has entries.
async fn sweep() {
    while CACHE.with_borrow(|cache| cache.is_swept) {
        io::sleep(IDLE_LIFETIME / 2).await;
        CACHE.with_borrow_mut(|cache| {
            let entries = cache.entries.iter();
            let idle = entries.filter(|(_, it)| Tick::now().since(it.checked) >= IDLE_LIFETIME);
            for key in idle.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                cache.remove(&key);
            }
            cache.close_removed();
            cache.is_swept =
                !cache.quick.release_if_idle(IDLE_LIFETIME / 2) || !cache.entries.is_empty();
        });
    }
}

impl Check {
    async fn outcome(&self) -> Result<Rc<Found>> {
        self.done.clone().wait().await;
        let outcome = self.outcome.get().cloned();
        outcome.unwrap_or(Err(String::new())).map_err(|cause| {
            Error::new(StatusCode::SERVICE_UNAVAILABLE, "the file cannot be read").with_cause(cause)
        })
    }
}

impl Weight {
    fn of(key: &[u8], found: &Found) -> Self {
        let mut weight = Self {
            entries: 1,
            bytes: key.len(),
            descriptors: 0,
        };
        for variant in found.variants() {
            match &variant.content {
                Content::Memory(bytes) => weight.bytes += bytes.len(),
                Content::Disk(..) => weight.descriptors += 1,
            }
        }
        weight
    }

    fn combine(self, other: Self, operation: fn(usize, usize) -> usize) -> Self {
        Self {
            entries: operation(self.entries, other.entries),
            bytes: operation(self.bytes, other.bytes),
            descriptors: operation(self.descriptors, other.descriptors),
        }
    }

    fn exceeds(self, limit: Self) -> bool {
        self.entries > limit.entries
            || self.bytes > limit.bytes
            || self.descriptors > limit.descriptors
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::IoBackend;
    use crate::web::files::Files;

    #[test]
    fn one_path_too_many_for_the_disk_is_refused_until_there_is_room() {
        let (mut runtime, _) = io::Runtime::new(IoBackend::Epoll).unwrap();
        let test = async {
            let Files(settings) = Files::new(env!("CARGO_MANIFEST_DIR")).unwrap();
            // No check settles until this task waits, and a folder is never found quickly.
            let ask = |target: &str| CACHE.with_borrow_mut(|it| it.lookup(&settings, target));
            let waiting: Vec<_> = (0..MAX_CHECKS)
                .map(|it| ask(&format!("src/{it}/")))
                .collect();
            assert!(ask("src/").is_err_and(|error| error.status() == 503));
            assert!(matches!(ask("src/7/"), Ok(Lookup::Pending(_))));
            for lookup in waiting {
                let Ok(Lookup::Pending(check)) = lookup else {
                    panic!("a path within the limit was not checked");
                };
                assert!(matches!(*check.outcome().await.unwrap(), Found::Missing));
            }
            let found = lookup(&settings, "Cargo.toml").await.unwrap();
            assert!(matches!(*found, Found::Resource(_)));
        };
        runtime.run(test).unwrap();
    }
}
