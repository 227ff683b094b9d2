//! A server process with a folder, a config file and a port of its own.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};

use rustix::process::{Pid, Resource, Rlimit, Signal};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Background, Client, Reply, until};

/// A program that cargo built beside this test: `server_runner`, a fixture, or `examples/NAME`.
/// `SERVER_RUNNER` in the environment names another `server_runner`, such as the release build.
pub fn program(name: &str) -> PathBuf {
    let chosen = std::env::var_os("SERVER_RUNNER").filter(|_| name == "server_runner");
    let path = chosen.map_or_else(
        || {
            std::env::current_exe()
                .unwrap()
                .ancestors()
                .nth(2)
                .unwrap()
                .join(name)
        },
        |path| crate::repository().join(path),
    );
    assert!(
        path.exists(),
        "{path:?} is not built; `make test` builds it"
    );
    path
}

/// A server that has not been started yet.
pub struct Setup {
    program: PathBuf,
    command: Command,
    config: Value,
    dir: TempDir,
}

impl Setup {
    /// The stock binary, with two workers and port 0.
    pub fn runner() -> Self {
        Self::new("server_runner")
    }

    /// The same for any [`program`].
    pub fn new(name: &str) -> Self {
        // Tests hold more connections than the usual soft limit allows.
        let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
        let limit = Rlimit {
            current: maximum,
            maximum,
        };
        rustix::process::setrlimit(Resource::Nofile, limit).unwrap();
        let (program, dir) = (program(name), TempDir::new().unwrap());
        let mut command = Command::new(&program);
        command.current_dir(&dir).env_remove("NOTIFY_SOCKET");
        command.args(["start", "-c", "server.json", "-P", "server.pid"]);
        // Where the kernel's default is huge pages, `Running::memory` would move in steps of 2 MiB.
        rustix::thread::disable_transparent_huge_pages(true).unwrap();
        let config = json!({"bind_port": 0, "worker_threads": 2});
        Self {
            program,
            command,
            config,
            dir,
        }
    }

    /// The folder that the server will run in.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Merges `config` into the config file.
    pub fn config(mut self, config: Value) -> Self {
        merge(&mut self.config, config);
        self
    }

    /// Sets `io_backend`.
    pub fn backend(self, backend: &str) -> Self {
        self.config(json!({"io_backend": backend}))
    }

    /// Changes the `start` command: more arguments, the environment, or a `pre_exec`.
    pub fn command(mut self, change: impl FnOnce(&mut Command)) -> Self {
        change(&mut self.command);
        self
    }

    /// Runs `validate` on the config.
    pub fn validate(&self) -> Output {
        write_config(self.dir(), &self.config);
        let mut command = Command::new(&self.program);
        command
            .current_dir(self.dir())
            .args(["validate", "-c", "server.json"]);
        command.output().unwrap()
    }

    /// Starts a server that must exit with status 1, and returns all that it printed.
    #[track_caller]
    pub fn fails(self) -> String {
        let mut server = self.spawn();
        assert_eq!(server.wait().code(), Some(1), "{}", server.log());
        server.log()
    }

    /// Starts the server in the foreground, and waits until it serves. The log level must let
    /// `info` through, since the log is where the port is found.
    #[track_caller]
    pub fn start(self) -> Running {
        let mut server = self.spawn();
        until("the server serves", || {
            let exit = server.child.0.try_wait().unwrap();
            assert_eq!(exit, None, "the server exited");
            // The last line of a start. Descriptors are still being opened until then.
            server.log().contains(" is ready")
        });
        let log = server.log();
        let urls = log.split("listening on http").skip(1);
        let address = |url: &str| {
            url.split_once("://")?
                .1
                .split([' ', '\n', '"'])
                .next()?
                .parse()
                .ok()
        };
        server.addresses = urls.filter_map(address).collect();
        server
    }

    fn spawn(mut self) -> Running {
        write_config(self.dir(), &self.config);
        let log = File::create(self.dir().join("output")).unwrap();
        self.command.stdout(log.try_clone().unwrap()).stderr(log);
        Running {
            child: Background::start(&mut self.command),
            program: self.program,
            addresses: Vec::new(),
            config: self.config,
            dir: self.dir,
        }
    }
}

/// A running server. It is killed on drop, and its log is shown if the test failed.
pub struct Running {
    child: Background,
    program: PathBuf,
    /// Its TCP listeners, in the order of the config.
    pub addresses: Vec<SocketAddr>,
    config: Value,
    dir: TempDir,
}

impl Running {
    /// The first listener.
    pub fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    /// A cleartext URL on the first listener.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address())
    }

    /// The folder that it runs in.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The process that serves: the one that was started, or its successor after an upgrade.
    pub fn pid(&self) -> u32 {
        let named = fs::read_to_string(self.dir().join("server.pid")).unwrap_or_default();
        named.trim().parse().unwrap_or(self.child.0.id())
    }

    /// A new cleartext connection to the first listener.
    pub fn connect(&self) -> Client {
        Client::connect(self.address())
    }

    /// One GET on a connection of its own.
    #[track_caller]
    pub fn get(&self, target: &str) -> Reply {
        self.connect().get(target)
    }

    /// The body of /stats. The request for it counts in the figures.
    pub fn stats(&self) -> Value {
        self.get("/stats").json()
    }

    /// How often `limit` has been hit.
    pub fn refusals(&self, limit: &str) -> u64 {
        self.stats()["refusals"][limit].as_u64().unwrap()
    }

    /// Waits until /stats shows no connection, request, stream or WebSocket but its own request.
    #[track_caller]
    pub fn wait_until_idle(&self) {
        until("the gauges are back at rest", || {
            let stats = self.stats();
            let gauges = [
                "active",
                "active_http1",
                "active_http2",
                "active_http3",
                "active_h2_streams",
                "active_h3_streams",
                "active_websockets",
            ];
            stats["requests"]["active"] == 1
                && gauges.map(|name| stats["connections"][name].as_u64().unwrap())
                    == [1, 1, 0, 0, 0, 0, 0]
        });
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir().join("output")).unwrap()).into()
    }

    /// Waits until the log has `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        until(&format!("the log has {text:?}"), || {
            self.log().contains(text)
        });
    }

    /// Runs a command such as `["pause"]` against this server's PID file.
    pub fn control<S: AsRef<OsStr>>(&self, args: impl IntoIterator<Item = S>) -> Output {
        let mut command = Command::new(&self.program);
        command
            .current_dir(self.dir())
            .args(args)
            .args(["-P", "server.pid"]);
        command.output().unwrap()
    }

    /// Merges `config` into the config file, and runs `reload --wait`.
    pub fn reload(&mut self, config: Value) -> Output {
        merge(&mut self.config, config);
        write_config(self.dir(), &self.config);
        self.control(["reload", "--wait"])
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.child.0), signal).unwrap();
    }

    /// Sends SIGTERM.
    pub fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    /// Waits for the process to exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        until("the server exits", || {
            self.child.0.try_wait().unwrap().is_some()
        });
        self.child.0.wait().unwrap()
    }

    /// Its resident memory in bytes, without what it shares with files.
    pub fn memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:"));
        line.unwrap()
            .trim_end_matches("kB")
            .trim()
            .parse::<u64>()
            .unwrap()
            * 1024
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid()))
            .unwrap()
            .count()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let tail = log.floor_char_boundary(log.len().saturating_sub(4000));
            eprintln!("--- the server's log ---\n{}", &log[tail..]);
        }
    }
}

fn write_config(dir: &Path, config: &Value) {
    fs::write(dir.join("server.json"), format!("{config:#}")).unwrap();
}

fn merge(into: &mut Value, from: Value) {
    match (into, from) {
        (Value::Object(into), Value::Object(from)) => {
            for (key, value) in from {
                merge(into.entry(key).or_insert(Value::Null), value);
            }
        }
        (into, from) => *into = from,
    }
}
