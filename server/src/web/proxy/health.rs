//! Asks upstreams whether they are well, once for the whole process.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use http::Method;

use crate::client::{Client, Endpoint, RequestBuilder};
use crate::config::HealthCheck;
use crate::{drain, io};

static ALL: Mutex<Vec<Weak<Checker>>> = Mutex::new(Vec::new());

/// One check of one server. Routes, workers and reloads that ask for the same share it.
#[derive(Debug)]
pub(super) struct Checker {
    settings: HealthCheck,
    is_down: AtomicBool,
    is_running: AtomicBool,
    record: Mutex<Record>,
}

#[derive(Debug)]
struct Record {
    endpoint: Endpoint,
    /// The results in a row that speak against its state. None before the first.
    contrary: Option<u32>,
    cause: String,
}

impl Checker {
    pub(super) fn shared(endpoint: &Endpoint, settings: &HealthCheck) -> Arc<Self> {
        let mut all = ALL.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|it| it.strong_count() > 0);
        let is_same =
            |it: &Arc<Self>| it.settings == *settings && it.record().endpoint.name == endpoint.name;
        if let Some(known) = all.iter().filter_map(Weak::upgrade).find(is_same) {
            // Its authorities may be new.
            known.record().endpoint = endpoint.clone();
            return known;
        }
        let checker = Arc::new(Self {
            settings: settings.clone(),
            is_down: false.into(),
            is_running: false.into(),
            record: Mutex::new(Record {
                endpoint: endpoint.clone(),
                contrary: None,
                cause: String::new(),
            }),
        });
        all.push(Arc::downgrade(&checker));
        checker
    }

    #[inline]
    pub(super) fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub(super) fn cause(&self) -> Option<String> {
        self.is_down().then(|| self.record().cause.clone())
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has this worker make the checks, unless one does.
    #[inline]
    pub(super) fn start(self: &Arc<Self>) {
        if !self.is_running.load(Relaxed)
            && !drain::is_draining()
            && !self.is_running.swap(true, Relaxed)
        {
            io::spawn_detached(Duty(Arc::downgrade(self)).run());
        }
    }

    fn note(&self, result: Result<(), String>) {
        let (record, was_down) = (&mut *self.record(), self.is_down());
        let needed = if was_down {
            self.settings.healthy_after
        } else {
            self.settings.unhealthy_after
        };
        // Nothing speaks for one that fails its very first check.
        let contrary =
            record.contrary.map_or(needed, |it| it + 1) * u32::from(result.is_ok() == was_down);
        let flips = contrary >= needed.max(1);
        record.contrary = Some(if flips { 0 } else { contrary });
        if let Err(cause) = result {
            record.cause = cause;
        }
        if flips {
            self.is_down.store(!was_down, Relaxed);
            match was_down {
                true => tracing::info!("{} is up again", record.endpoint.name),
                false => tracing::warn!(
                    "{} is down, by its health check: {}",
                    record.endpoint.name,
                    record.cause
                ),
            }
        }
    }
}

/// Begins the checks that no worker makes yet.
pub(crate) fn start_health_checks() {
    let all = Vec::from_iter(
        ALL.lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .filter_map(Weak::upgrade),
    );
    all.iter().for_each(Checker::start);
}

/// It ends with the last proxy that has the check. If its worker ends first, another can take it up.
struct Duty(Weak<Checker>);

impl Duty {
    async fn run(self) {
        while let Some(checker) = self.0.upgrade().filter(|_| !drain::is_draining()) {
            let interval = io::sleep(Duration::from_secs(checker.settings.interval_sec.max(1)));
            let endpoint = checker.record().endpoint.clone();
            checker.note(ask(endpoint, &checker.settings).await);
            drop(checker);
            interval.await;
        }
    }
}

impl Drop for Duty {
    fn drop(&mut self) {
        self.0
            .upgrade()
            .inspect(|it| it.is_running.store(false, Relaxed));
    }
}

async fn ask(endpoint: Endpoint, settings: &HealthCheck) -> Result<(), String> {
    // A connection of its own shows that the server still takes new ones.
    let endpoint = Endpoint {
        pool_key: format!("{} check", endpoint.pool_key),
        ..endpoint
    };
    let mut request = RequestBuilder::to(&Client::new(), Ok(endpoint), Method::GET, &settings.path)
        .header("Connection", "close");
    if let Some(host) = &settings.host {
        request = request.header("Host", host);
    }
    let answer = io::timeout(Duration::from_secs(settings.timeout_sec.max(1)), async {
        let mut response = request.send().await?;
        // An application may log an error if its client does not wait for the body.
        _ = response.chunk().await;
        Ok(response.status().as_u16())
    });
    match answer.await.map_err(|it| it.to_string())? {
        Ok(200..=399) => Ok(()),
        Ok(status) => Err(format!("it answered {status}")),
        Err::<_, crate::client::Error>(error) => Err(error.to_string()),
    }
}
