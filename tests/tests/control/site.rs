//! One installation in a scratch folder: binary, config, PID file and log.

// The interop checks share this file and use a part of it.
#![allow(dead_code)]

use std::fs;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use reactor_tests::{PATIENCE, until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

pub const BINARY: &str = env!("CARGO_BIN_EXE_fixture_control");

pub struct Site {
    folder: tempfile::TempDir,
    pub pid_file: PathBuf,
}

impl Site {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let site = Self {
            pid_file: folder.path().join("s.pid"),
            folder,
        };
        symlink(BINARY, site.path("server_runner")).unwrap();
        site.write("stages", "");
        site.configure(json!({}));
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Replaces a file by renaming, as editors and deployment tools do.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(".new"), content).unwrap();
        fs::rename(self.path(".new"), self.path(name)).unwrap();
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// Puts a copy of `source` in the binary's place. `cp` makes it, since a file that this
    /// process had open for writing could stay busy in another test's fork.
    pub fn install(&self, source: &Path) {
        assert!(
            Command::new("cp")
                .arg(source)
                .arg(self.path(".binary"))
                .status()
                .unwrap()
                .success()
        );
        set_mode(&self.path(".binary"), 0o755);
        fs::rename(self.path(".binary"), self.path("server_runner")).unwrap();
    }

    /// Writes `c.json`: these settings over port 0, two workers and the plain log `s.log`.
    pub fn configure(&self, settings: Value) {
        let log = json!({"file": self.path("s.log"), "max_files": 1});
        let mut config = json!({"bind_port": 0, "worker_threads": 2, "log": log});
        for (key, value) in settings.as_object().unwrap() {
            match value.as_object() {
                Some(section) => section
                    .iter()
                    .for_each(|(name, it)| config[key][name] = it.clone()),
                None => config[key] = value.clone(),
            }
        }
        self.write("c.json", format!("{config:#}"));
    }

    /// Runs `program` in the folder, marked as this site's.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.folder.path())
            .env("FIXTURE_DIR", self.folder.path());
        command.env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        // SAFETY: signal is async-signal-safe. The tests themselves may run under nohup.
        unsafe {
            command.pre_exec(|| {
                libc::signal(libc::SIGHUP, libc::SIG_DFL);
                Ok(())
            })
        };
        command
    }

    /// The binary with exactly these space-separated arguments.
    pub fn bare(&self, line: &str) -> Command {
        let mut command = self.program(self.path("server_runner"));
        command.args(line.split_whitespace());
        command
    }

    /// The binary with these arguments, and the site's PID file and config.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.bare(line);
        command.arg("-P").arg(&self.pid_file);
        if line.starts_with("start") {
            command.args(["-c", "c.json"]);
        }
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        finish(self.spawn(line))
    }

    pub fn spawn(&self, line: &str) -> Child {
        self.command(line).spawn().unwrap()
    }

    pub fn daemon(&self) -> u32 {
        self.run("start -d").ok();
        self.pid()
    }

    /// Spawns a foreground server and waits until it serves.
    pub fn foreground(&self, command: &mut Command) -> Child {
        let child = command.spawn().unwrap();
        until("the server serves", || {
            self.run("status --json").code == Some(0)
        });
        child
    }

    pub fn pid(&self) -> u32 {
        fs::read_to_string(&self.pid_file)
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.run("status --json").ok()).unwrap()
    }

    pub fn address(&self) -> SocketAddr {
        let status = self.status();
        status["addresses"][0]
            .as_str()
            .unwrap()
            .rsplit('/')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn get(&self, path: &str) -> String {
        Client::connect(self.address()).unwrap().get(path).unwrap()
    }

    /// Makes the fixture wait at `stage`, and forgets who has been there.
    pub fn hold(&self, stage: &str) {
        fs::write(self.path("stages"), "").unwrap();
        self.write(&format!("hold-{stage}"), "");
    }

    pub fn release(&self, stage: &str) {
        self.remove(&format!("hold-{stage}"));
    }

    /// Waits for a process to reach `stage`, and gives its PID.
    pub fn reached(&self, stage: &str) -> u32 {
        let find = || {
            self.read("stages")
                .lines()
                .find_map(|line| line.strip_prefix(stage)?.trim().parse().ok())
        };
        until(stage, || find().is_some());
        find().unwrap()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        until(text, || self.read("s.log").contains(text));
    }

    /// The live processes that were started from this site, daemons and successors included.
    pub fn processes(&self) -> Vec<u32> {
        let mark = format!("FIXTURE_DIR={}\0", self.folder.path().display());
        let pids = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|it| it.file_name().to_str()?.parse().ok());
        let started_here = |pid: &u32| {
            let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            String::from_utf8_lossy(&environment).contains(&mark)
        };
        pids.filter(started_here).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for pid in self.processes() {
            _ = kill_process(process_id(pid), Signal::KILL);
        }
        if std::thread::panicking() && self.path("s.log").is_file() {
            let log = self.read("s.log");
            eprintln!(
                "the log ends:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn fails_with(self, reason: &str) {
        assert!(
            self.code == Some(1) && self.stderr.contains(reason),
            "{self:?}"
        );
    }
}

pub fn run(command: &mut Command) -> Ran {
    finish(
        command
            .spawn()
            .unwrap_or_else(|error| panic!("{:?}: {error}", command.get_program())),
    )
}

#[track_caller]
pub fn finish(child: Child) -> Ran {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    let output = receiver
        .recv_timeout(2 * PATIENCE)
        .expect("the command ends");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        code: output.status.code(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

pub fn process_id(pid: u32) -> Pid {
    Pid::from_raw(pid.cast_signed()).unwrap()
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(process_id(pid), signal).unwrap();
}

/// A daemon that has ended may stay a zombie where nothing reaps orphans.
pub fn is_alive(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status"));
    status.is_ok_and(|status| !(status.contains("State:\tZ") && status.contains("Threads:\t1\n")))
}

#[track_caller]
pub fn await_exit(pid: u32) {
    until("the process ends", || !is_alive(pid));
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// An HTTP/1.1 connection that never retries, and gives every failure as an error.
pub struct Client {
    connection: reactor_tests::Client,
    /// Whether the last response said `Connection: close`.
    pub closing: bool,
}

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self {
            connection: reactor_tests::Client::over(stream),
            closing: false,
        })
    }

    pub fn get(&mut self, path: &str) -> io::Result<String> {
        self.send(path)?;
        self.receive()
    }

    pub fn send(&mut self, path: &str) -> io::Result<()> {
        self.connection
            .stream()
            .write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes())
    }

    /// The body of a 200; any other response is an error that names its status.
    pub fn receive(&mut self) -> io::Result<String> {
        let reply = self.connection.try_reply()?;
        self.closing = reply.header("connection") == Some("close");
        match reply.status {
            200 => Ok(reply.text()),
            status => Err(io::Error::other(format!("status {status}"))),
        }
    }
}

/// A stand-in for systemd's notification socket.
pub struct Manager(pub UnixDatagram);

impl Manager {
    pub fn listen(site: &Site, command: &mut Command) -> Self {
        command.env("NOTIFY_SOCKET", site.path("notify"));
        Self(UnixDatagram::bind(site.path("notify")).unwrap())
    }

    pub fn next_within(&self, timeout: Duration) -> Option<String> {
        let mut message = [0; 4096];
        self.0.set_read_timeout(Some(timeout)).unwrap();
        let length = self.0.recv(&mut message).ok()?;
        Some(String::from_utf8(message[..length].to_vec()).unwrap())
    }

    #[track_caller]
    pub fn expect(&self, start: &str) -> String {
        let message = self.next_within(PATIENCE).expect("a notification");
        assert!(
            message.starts_with(start),
            "expected {start}, got {message}"
        );
        message
    }
}
