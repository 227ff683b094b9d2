//! What passes between a starting server and whoever waits for it: a shell, or the server that it
//! replaces. The two sides may be different versions, so these messages only ever gain fields.
//!
//! In an upgrade the old process starts the new one with its descriptors, named in a variable. The
//! new one serves beside it and sends an [`Outcome`]; the old one answers with a [`Verdict`]. If
//! either dies on the way, the other sees the channel close and carries on alone.

use std::ffi::{CStr, OsStr, OsString};
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use reactor_server::host::QuicHandover;
use rustix::process::getpid;
use serde::{Deserialize, Serialize};

use super::elders::Elders;
use crate::failure::{Context, Result};
use crate::process::claim::{Claim, SharedClaim};
use crate::process::successor::{HANDOVER, Successor};
use crate::process::{adopt, take_variable};
use crate::socket;

/// How a start went.
#[derive(Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub(super) enum Outcome {
    Ready(Ready),
    Failed { reason: String },
}

#[derive(Serialize, Deserialize)]
pub(super) struct Ready {
    pub(super) pid: i32,
    pub(super) warnings: Vec<String>,
    /// How long the new settings let a predecessor drain. A process that says so also keeps the
    /// channel open, as the line to its [elder](super::elders).
    #[serde(default)]
    pub(super) drain_timeout_sec: Option<u64>,
}

/// The old process's answer to a successor that is ready.
#[derive(Serialize, Deserialize)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub(super) enum Verdict {
    /// Take over, and `reload` if a SIGHUP came in the meantime.
    TakeOver {
        reload: bool,
    },
    Leave,
}

/// Who waits to hear how the start went.
pub(super) enum Waiter {
    Nobody,
    Shell(UnixStream),
    Predecessor(UnixStream),
}

impl Waiter {
    /// Reports success. Gives a predecessor's verdict and the line to it; one that has died leaves
    /// the place free.
    pub(super) fn ready(
        &mut self,
        warnings: Vec<String>,
        drain_timeout_sec: u64,
    ) -> Option<(Verdict, UnixStream)> {
        let ready = Outcome::Ready(Ready {
            pid: getpid().as_raw_pid(),
            warnings,
            drain_timeout_sec: Some(drain_timeout_sec),
        });
        match std::mem::replace(self, Self::Nobody) {
            Self::Nobody => None,
            Self::Shell(channel) => socket::send(&channel, &ready).ok().and(None),
            Self::Predecessor(channel) => {
                _ = socket::send(&channel, &ready);
                let verdict = socket::receive(&channel).ok().flatten();
                Some((
                    verdict.unwrap_or(Verdict::TakeOver { reload: false }),
                    channel,
                ))
            }
        }
    }

    /// Passes a failure to the waiter, if there still is one to print it.
    pub(super) fn conclude(self, result: Result<ExitCode>) -> Result<ExitCode> {
        if let (Err(failure), Self::Shell(channel) | Self::Predecessor(channel)) = (&result, self)
            && socket::send(
                &channel,
                &Outcome::Failed {
                    reason: failure.0.clone(),
                },
            )
            .is_ok()
        {
            return Ok(ExitCode::FAILURE);
        }
        result
    }
}

/// What a successor is given.
#[derive(Serialize, Deserialize)]
pub(super) struct Handover {
    pub(super) channel: RawFd,
    pub(super) claim: SharedClaim,
    pub(super) listeners: Vec<RawFd>,
    #[serde(default)]
    pub(super) elders: Vec<RawFd>,
    #[serde(default)]
    pub(super) quic: QuicHandover<RawFd>,
    #[serde(flatten)]
    pub(super) state: State,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct State {
    pub(super) activated: bool,
    /// The listeners that are not systemd's.
    pub(super) own_addresses: Vec<String>,
    pub(super) paused: bool,
    /// The upgrades since the server was started.
    pub(super) generation: u64,
    pub(super) file_required: bool,
    pub(super) daemon_base: Option<OsString>,
}

/// A [`Handover`] with its descriptors taken.
pub(super) struct Inheritance {
    pub(super) channel: UnixStream,
    pub(super) claim: Claim,
    pub(super) listeners: Vec<OwnedFd>,
    pub(super) quic: QuicHandover,
    pub(super) elders: Elders,
    pub(super) state: State,
}

impl Inheritance {
    /// None unless this process was started by an upgrade.
    pub(super) fn take(pid_file: &Path) -> Result<Option<Self>> {
        let Some(text) = take_variable(HANDOVER) else {
            return Ok(None);
        };
        let handover: Handover =
            serde_json::from_str(&text).cannot(format_args!("read {HANDOVER}"))?;
        // SAFETY: the old process left these open for this one, and the variable is read once.
        let take = || unsafe {
            io::Result::Ok(Self {
                channel: adopt(handover.channel)?.into(),
                claim: Claim::inherit(pid_file, &handover.claim)?,
                listeners: handover
                    .listeners
                    .iter()
                    .map(|&fd| adopt(fd))
                    .collect::<io::Result<_>>()?,
                quic: handover.quic.try_map(|&fd| adopt(fd))?,
                elders: Elders(
                    (handover.elders.iter())
                        .map(|&fd| adopt(fd).map(UnixStream::from))
                        .collect::<io::Result<_>>()?,
                ),
                state: handover.state,
            })
        };
        take()
            .map(Some)
            .cannot("take over the old process's descriptors")
    }
}

/// The path by which this process was started.
pub(super) struct Program(pub(super) PathBuf);

impl Program {
    /// Symbolic links are kept, so that an upgrade follows one that has been pointed elsewhere.
    pub(super) fn find() -> Result<Self> {
        // SAFETY: the entry is null, or points to a string that the kernel left on the first stack.
        let executed = unsafe {
            let name = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
            (!name.is_null()).then(|| Path::new(OsStr::from_bytes(CStr::from_ptr(name).to_bytes())))
        };
        match executed.filter(|path| !path.starts_with("/proc") && !path.starts_with("/dev/fd")) {
            Some(path) => std::path::absolute(path),
            None => std::env::current_exe(),
        }
        .map(Self)
        .cannot("find this program's path")
    }

    /// Starts what is now at that path, with this process's arguments.
    pub(super) fn spawn(&self, handover: &Handover) -> io::Result<Successor> {
        let mut passed = [&handover.listeners[..], &handover.elders].concat();
        passed.extend(handover.claim.descriptors().chain([handover.channel]));
        passed.extend(handover.quic.descriptors());
        let mut arguments = std::env::args_os();
        let mut command = Command::new(&self.0);
        command
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments);
        command.env(HANDOVER, serde_json::to_string(handover)?);
        Successor::spawn(command, passed)
    }
}
