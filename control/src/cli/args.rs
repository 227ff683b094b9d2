//! The commands and their options. Help, the man page and completions are made from these.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use argh::{ArgsInfo, FromArgValue, FromArgs};
use reactor_server::Method;
use reactor_server::config::LogLevel;
use serde::de::DeserializeOwned;

use crate::process::pid_file;
use crate::product::default_pid_file;
use crate::settings::{Flags, scalar, schema};

/// The one that the systemd unit names.
const PACKAGED_PID_FILE: &str = "/run/reactor_server/reactor_server.pid";

/// An HTTP/1.1, HTTP/2, HTTP/3, WebSocket and TLS server.
#[derive(ArgsInfo, FromArgs)]
pub(super) struct Arguments {
    #[argh(subcommand)]
    pub(super) command: Command,
}

#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand)]
pub(super) enum Command {
    Start(Start),
    Stop(Stop),
    Reload(Reload),
    Reopen(Reopen),
    Upgrade(Upgrade),
    Pause(Pause),
    Resume(Resume),
    Status(Status),
    Monitor(Monitor),
    Validate(Validate),
    Config(Config),
    Route(Route),
    Schema(Schema),
    Man(Man),
    Completions(Completions),
    Version(Version),
}

/// Declares a command that resolves the config. argh cannot share a group of options.
macro_rules! config_command {
    ($(#[$($meta:tt)*])* struct $name:ident { $($own:tt)* }) => {
        #[derive(ArgsInfo, FromArgs)]
        $(#[$($meta)*])*
        pub(crate) struct $name {
            /// the config file (default: config/server.json, if it exists)
            #[argh(option, short = 'c', arg_name = "FILE")]
            config: Option<PathBuf>,
            /// the port to listen on; 0 lets the kernel choose
            #[argh(option, short = 'p', arg_name = "PORT", from_str_fn(port))]
            port: Option<u16>,
            /// the IPv4 or IPv6 address to listen on, or localhost
            #[argh(option, short = 'H', arg_name = "ADDRESS", from_str_fn(host))]
            host: Option<IpAddr>,
            /// trace, debug, info, warn, error or critical
            #[argh(option, short = 'l', arg_name = "LEVEL", from_str_fn(level))]
            log_level: Option<LogLevel>,
            /// the number of workers; 0 is one for each core
            #[argh(option, short = 'w', arg_name = "COUNT", from_str_fn(workers))]
            workers: Option<usize>,
            /// serve the files of this folder at /
            #[argh(option, arg_name = "DIR")]
            root: Option<PathBuf>,
            /// speak TLS with a self-signed certificate for localhost, in place of any other
            #[argh(switch)]
            self_signed: bool,
            $($own)*
        }

        impl $name {
            pub(crate) fn flags(&self) -> Flags {
                Flags {
                    file: self.config.clone(),
                    port: self.port,
                    host: self.host,
                    log_level: self.log_level,
                    workers: self.workers,
                    root: self.root.clone(),
                    self_signed: self.self_signed,
                    app: Vec::new(),
                }
            }
        }
    };
}

/// Declares a command that acts on the server that holds a PID file.
macro_rules! server_command {
    ($(#[$($meta:tt)*])* struct $name:ident { $($own:tt)* }) => {
        #[derive(ArgsInfo, FromArgs)]
        $(#[$($meta)*])*
        pub(crate) struct $name {
            /// the PID file (default: /tmp/reactor_server.pid, or else the packaged service's)
            #[argh(option, short = 'P', arg_name = "FILE", default = "pid_file_in_use()")]
            pub(crate) pid_file: PathBuf,
            $($own)*
        }
    };
}

config_command! {
    /// Start the server.
    #[argh(subcommand, name = "start")]
    struct Start {
        /// the PID file (default: /tmp/reactor_server.pid)
        #[argh(option, short = 'P', arg_name = "FILE", default = "default_pid_file()")]
        pub(crate) pid_file: PathBuf,
        /// run in the background; needs log.file and absolute paths
        #[argh(switch, short = 'd')]
        pub(crate) daemonize: bool,
        /// read commands from the terminal while serving
        #[argh(switch, short = 'i')]
        pub(crate) interactive: bool,
        /// reload when the config, a certificate or one of watch_paths changes
        #[argh(switch)]
        pub(crate) watch: bool,
        /// serve none of /health, /ready and /stats
        #[argh(switch)]
        pub(crate) no_health_endpoint: bool,
        /// do not serve /stats
        #[argh(switch)]
        pub(crate) no_stats_endpoint: bool,
    }
}

server_command! {
    /// Let running requests finish, then end the server.
    #[argh(subcommand, name = "stop")]
    struct Stop {
        /// return only when the server has ended
        #[argh(switch)]
        pub(crate) wait: bool,
    }
}

server_command! {
    /// Read the config and certificates again, and reopen the logs.
    #[argh(subcommand, name = "reload")]
    struct Reload {
        /// wait for the result, and fail with the reason if the reload is refused
        #[argh(switch)]
        pub(crate) wait: bool,
    }
}

server_command! {
    /// Reopen the logs and do nothing else, by sending SIGUSR1.
    #[argh(subcommand, name = "reopen")]
    struct Reopen {}
}

server_command! {
    /// Replace the server with the binary now on disk, while running requests finish.
    #[argh(subcommand, name = "upgrade")]
    struct Upgrade {}
}

server_command! {
    /// Stop accepting connections, and keep serving the open ones.
    #[argh(subcommand, name = "pause")]
    struct Pause {}
}

server_command! {
    /// Accept connections again.
    #[argh(subcommand, name = "resume")]
    struct Resume {}
}

server_command! {
    /// Say whether the server runs.
    #[argh(subcommand, name = "status")]
    struct Status {
        /// print the phase, addresses, back end and counters as JSON
        #[argh(switch)]
        pub(crate) json: bool,
    }
}

server_command! {
    /// Show a live dashboard, or a line each second when piped.
    #[argh(subcommand, name = "monitor")]
    struct Monitor {}
}

config_command! {
    /// Check the config, the files that it names and the routes.
    #[argh(subcommand, name = "validate")]
    struct Validate {
        /// fail on any warning
        #[argh(switch)]
        pub(crate) strict: bool,
        /// also check what a daemon needs
        #[argh(switch, short = 'd')]
        pub(crate) daemonize: bool,
        /// the PID file to check; only with --daemonize
        #[argh(option, short = 'P', arg_name = "FILE")]
        pub(crate) pid_file: Option<PathBuf>,
    }
}

config_command! {
    /// Print the resolved config as JSON.
    #[argh(subcommand, name = "config")]
    struct Config {}
}

config_command! {
    /// Say which route of the config would answer a URL, and why.
    #[argh(subcommand, name = "route")]
    struct Route {
        /// the request's method (default: GET)
        #[argh(option, short = 'X', arg_name = "METHOD", default = "Method::GET", from_str_fn(method))]
        pub(crate) method: Method,
        /// such as https://example.com/path, or only a path
        #[argh(positional, arg_name = "URL")]
        pub(crate) url: String,
    }
}

/// Print the JSON Schema of the config file.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "schema")]
pub(super) struct Schema {}

/// Print the manual page, in roff.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "man")]
pub(super) struct Man {}

/// Print a completion script for a shell.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "completions")]
pub(super) struct Completions {
    /// bash, zsh or fish
    #[argh(positional, arg_name = "SHELL")]
    pub(super) shell: Shell,
}

#[derive(Clone, Copy, FromArgValue)]
pub(super) enum Shell {
    Bash,
    Zsh,
    Fish,
}

/// Print the version.
#[derive(ArgsInfo, FromArgs)]
#[argh(subcommand, name = "version")]
pub(super) struct Version {
    /// also print the compiler, TLS library, platform and features
    #[argh(switch, short = 'V')]
    pub(super) version_verbose: bool,
}

/// The packaged service is `server_runner`'s alone: an application's `stop` must not end it.
fn pid_file_in_use() -> PathBuf {
    let is_packaged = super::program_name() == super::STOCK_NAME
        && Path::new(PACKAGED_PID_FILE).exists()
        && !matches!(pid_file::holder(&default_pid_file()), Ok(Some(_)));
    match is_packaged {
        true => PACKAGED_PID_FILE.into(),
        false => default_pid_file(),
    }
}

fn method(text: &str) -> Result<Method, String> {
    text.to_ascii_uppercase()
        .parse()
        .map_err(|_| "must be a method, such as POST".into())
}

fn port(text: &str) -> Result<u16, String> {
    setting("bind_port", text)
}

fn host(text: &str) -> Result<IpAddr, String> {
    setting("bind_host", text)
}

fn level(text: &str) -> Result<LogLevel, String> {
    setting("log.level", text)
}

fn workers(text: &str) -> Result<usize, String> {
    setting("worker_threads", text)
}

fn setting<T: DeserializeOwned>(key: &str, text: &str) -> Result<T, String> {
    let schema = schema::of_key(key);
    let value = scalar::parse(schema, text).and_then(|value| serde_json::from_value(value).ok());
    value.ok_or_else(|| format!("must be {}", scalar::allowed(schema)))
}
