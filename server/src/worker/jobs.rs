//! Runs the application's jobs on one worker.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tracing::Instrument;

use super::shared::Shared;
use crate::drain;
use crate::io::{self, Task, Tick, Timer};
use crate::router::Job;

/// The timers' resolution. A job with no interval at all must still let requests run.
const LEAST_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Jobs {
    waiting: Vec<Job>,
    running: Vec<(String, Task<()>)>,
}

impl Jobs {
    pub(super) fn new(mut jobs: Vec<Job>, worker: usize) -> Self {
        jobs.retain(|job| job.is_on_each_worker || worker == 0);
        Self {
            waiting: jobs,
            running: Vec::new(),
        }
    }

    /// Starts those that have not been started.
    pub(super) fn start(&mut self, shared: &Arc<Shared>) {
        for (number, job) in self.waiting.drain(..).enumerate() {
            // A worker that is restarted does not repeat what the process has done.
            let is_single = job.interval.is_none() && !job.is_on_each_worker;
            if is_single && shared.state().jobs_done.contains(&number) {
                continue;
            }
            let (name, shared) = (job.name.clone(), shared.clone());
            let task = io::spawn(async move {
                repeat(job).await;
                shared.state().jobs_done.extend(is_single.then_some(number));
            });
            self.running.push((name, task));
        }
    }

    /// Ready when every job has ended.
    pub(super) fn poll_ended(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        (self.running).retain_mut(|(_, task)| Pin::new(task).poll(cx).is_pending());
        match self.running.is_empty() {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }

    pub(super) fn abort(&self) {
        self.running.iter().for_each(|(_, task)| task.abort());
    }

    pub(super) fn unfinished(&self) -> impl Iterator<Item = &str> {
        let running = self.running.iter().filter(|(_, task)| !task.is_finished());
        running.map(|(name, _)| &**name)
    }
}

async fn repeat(job: Job) {
    let (mut timer, mut due) = (Timer::default(), Tick::now());
    while !drain::is_draining() {
        let span = tracing::error_span!("job", job = job.name);
        // A task of its own, which a panic ends.
        match io::spawn(job.run().instrument(span)).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::error!("the job {} failed: {error:#}", job.name),
            Err(_) => tracing::error!("the job {} panicked", job.name),
        }
        let Some(interval) = job.interval else { return };
        due = due.after(interval).max(Tick::now().after(LEAST_INTERVAL));
        // A drain has every task polled.
        poll_fn(|cx| match drain::is_draining() {
            true => Poll::Ready(()),
            false => timer.poll_until(cx, due),
        })
        .await;
    }
}
