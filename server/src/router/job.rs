//! Work that belongs to no request.

use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use super::Router;
use crate::http::{Result, RouteInfo};

/// Work that runs beside the requests, on a worker, once the server is up.
///
/// ```
/// use std::time::Duration;
///
/// use reactor_server::{Job, Router};
///
/// let sweep = Job::every("sweep", Duration::from_secs(60), async |_context| {
///     tracing::info!("sweeping");
///     Ok(())
/// });
/// let router = Router::new().job(sweep);
/// ```
///
/// A drain waits for a run that is under way, as for a request, and begins no other; a long one
/// should watch [`draining`](crate::draining). An error or a panic is logged with the job's name.
/// `validate` runs no job. After an upgrade the new process runs its jobs while the old one may
/// still be finishing a run.
#[derive(Clone)]
#[must_use]
pub struct Job {
    pub(crate) name: String,
    pub(crate) interval: Option<Duration>,
    pub(crate) is_on_each_worker: bool,
    work: Rc<dyn Fn(JobContext) -> Run>,
    /// The routers' states, as a route has them.
    states: Vec<Rc<dyn std::any::Any>>,
}

type Run = Pin<Box<dyn Future<Output = Result<()>>>>;

/// What a [`Job`] has in place of a request: its routers' state and resources.
pub struct JobContext(RouteInfo);

impl Job {
    /// Runs `work` once for the process.
    pub fn once(name: &str, work: impl AsyncFn(&JobContext) -> Result<()> + 'static) -> Self {
        let work = Rc::new(work);
        Self {
            name: name.into(),
            interval: None,
            is_on_each_worker: false,
            work: Rc::new(move |context| {
                let work = work.clone();
                Box::pin(async move { work(&context).await })
            }),
            states: Vec::new(),
        }
    }

    /// Runs `work` at the start and then every `interval`, once for the process. Runs never
    /// overlap: one that takes longer than the interval is followed at once by the next.
    pub fn every(
        name: &str,
        interval: Duration,
        work: impl AsyncFn(&JobContext) -> Result<()> + 'static,
    ) -> Self {
        Self {
            interval: Some(interval),
            ..Self::once(name, work)
        }
    }

    /// Runs it on every worker, as to refresh each one's state, in place of on the first alone.
    pub fn on_each_worker(mut self) -> Self {
        self.is_on_each_worker = true;
        self
    }

    pub(crate) fn run(&self) -> Run {
        (self.work)(JobContext(RouteInfo {
            states: self.states.clone(),
            ..RouteInfo::default()
        }))
    }
}

impl JobContext {
    /// This worker's value of type `T`, from [`Router::state`].
    pub fn state<T: 'static>(&self) -> Result<Rc<T>> {
        RouteInfo::state(Some(&self.0))
    }
}

impl Router {
    /// Adds a job, which has the state and the resources of this router and those around it.
    pub fn job(mut self, job: Job) -> Self {
        self.jobs.push(job);
        self
    }

    pub(crate) fn take_jobs(&mut self) -> Vec<Job> {
        for job in &mut self.jobs {
            job.states.extend(self.scope.states.iter().cloned());
        }
        std::mem::take(&mut self.jobs)
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for JobContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobContext").finish_non_exhaustive()
    }
}
