//! The settings that a reload cannot change.

use reactor_server::config::Config;

use super::Settings;

impl Settings {
    /// Puts the restart-only settings back to those `in_force`, with a warning for each that differed.
    pub(crate) fn keep_restart_only(&mut self, in_force: &Config) {
        macro_rules! keep {
            ($remedy:literal: $($($name:ident).+),+) => {$(
                if self.config.$($name).+ != in_force.$($name).+ {
                    self.config.$($name).+.clone_from(&in_force.$($name).+);
                    let key = [$(stringify!($name)),+].join(".");
                    self.warnings.push(format!("skipped {key}: a change to it needs {}", $remedy));
                }
            )+};
        }
        keep!("a restart or an upgrade":
            bind_host, bind_port, worker_threads, io_backend, proxy_protocol, listeners,
            tls.enabled, tls.cert_file, tls.key_file, tls.self_signed, tls.min_version, http2.enabled,
            http3.enabled);
        keep!("a restart": user, group);
    }
}
