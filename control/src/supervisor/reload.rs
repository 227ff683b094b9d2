//! Applying a changed config, all or nothing.

use std::sync::atomic::Ordering;

use super::Supervisor;
use crate::failure::Result;
use crate::socket::Reply;

impl Supervisor<'_> {
    pub(super) fn reload(&mut self) -> Reply {
        self.notifier.reloading();
        // First, so that this reload's own lines are in the file that logrotate has just made.
        self.reopen_logs();
        match self.apply_config() {
            Ok(warnings) => {
                self.counters.reloads_ok.fetch_add(1, Ordering::Relaxed);
                warnings
                    .iter()
                    .for_each(|warning| tracing::warn!("{warning}"));
                tracing::info!("configuration reloaded");
                self.notifier.ready(&self.status_line());
                Reply::Done {
                    message: "Configuration reloaded.".to_owned(),
                    warnings,
                }
            }
            Err(failure) => {
                self.counters.reloads_failed.fetch_add(1, Ordering::Relaxed);
                for reason in failure.0.lines() {
                    tracing::error!("reload failed, and the old configuration stays: {reason}");
                }
                self.notifier.ready(&format!(
                    "{}; the last reload failed: {failure}",
                    self.status_line()
                ));
                Reply::refused(format_args!(
                    "reload failed, and the old configuration stays: {failure}"
                ))
            }
        }
    }

    /// Everything that can fail comes before the first change. Gives the warnings.
    fn apply_config(&mut self) -> Result<Vec<String>> {
        let mut settings = self.source.load()?;
        settings.keep_restart_only(&self.config);
        if let Some(watcher) = &self.watcher {
            // Even if this config is refused: the certificate that it lacks may come next.
            watcher.cover(&self.source, Some(&settings.config));
        }
        let snapshot = settings.snapshot()?;
        let outputs = self.logs.open(&settings.config.log, None)?;
        self.host
            .reload(snapshot)
            .map_err(|error| settings.explain(&error))?;
        self.logs.switch_to(outputs);
        settings.publish();
        self.config = settings.config;
        Ok(settings.warnings)
    }
}
