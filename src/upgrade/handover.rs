//! What one binary tells the next: a JSON document, in a file that it inherits.
//!
//! Any two versions may meet here, in either order. So a field is never removed or given another meaning, a new one
//! has a default, and an unknown one is ignored. [`FORMAT`] rises only for a change that a reader must not ignore.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};

use super::sys;
use crate::error::{Context, Error, Result};
use crate::limits::MAX_HANDOVER_BYTES;

/// Holds the number of the file's descriptor.
pub(super) const VARIABLE: &str = "_RINGWAY_HANDOVER";

const FORMAT: u32 = 1;

#[derive(Deserialize, Serialize)]
pub(super) struct Handover {
    format: u32,
    pub program: Program,
    pub state_dir: OsString,
    pub doors: Doors,
    /// Every listening socket, in no order. The kernel knows the protocol and the address of each.
    pub sockets: Vec<RawFd>,
    /// `None` if there is nothing to fall back on.
    pub previous: Option<Previous>,
    /// When accepting stopped, by `CLOCK_MONOTONIC`.
    pub paused_at_us: u64,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Program {
    /// Links are not resolved, as an operator may upgrade by changing one.
    path: OsString,
    arguments: Vec<OsString>,
    /// The soft limit that it was given.
    pub descriptor_limit: Option<u64>,
}

/// The daemon's own listeners, by their flags.
pub(super) type Doors = BTreeMap<String, Door>;

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Door {
    /// What the flag said, which may leave the port open.
    pub asked: Option<SocketAddr>,
    pub bound: SocketAddr,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Previous {
    pub executable: RawFd,
    /// How long the new binary may take to start.
    pub timeout_ms: u64,
}

impl Program {
    pub fn current() -> Self {
        let given = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        // It may have been run by a descriptor.
        let path = match std::path::absolute(given) {
            Ok(path) if !path.starts_with("/proc") && !path.starts_with("/dev/fd") => path,
            _ => std::env::current_exe().unwrap_or_else(|_| PathBuf::from(given)),
        };
        let (arguments, limit) = (std::env::args_os().collect(), getrlimit(Resource::Nofile));
        Self { path: path.into(), arguments, descriptor_limit: limit.current }
    }

    pub fn path(&self) -> &Path {
        self.path.as_ref()
    }

    /// Runs `executable` with the same arguments.
    pub fn command(&self, executable: &Path) -> Command {
        let mut command = Command::new(executable);
        if let Some((name, arguments)) = self.arguments.split_first() {
            command.arg0(name).args(arguments);
        }
        command
    }
}

impl Handover {
    pub fn new(program: Program, state_dir: &Path, doors: Doors) -> Self {
        let (sockets, previous, paused_at_us) = Default::default();
        Self { format: FORMAT, program, state_dir: state_dir.into(), doors, sockets, previous, paused_at_us }
    }

    pub fn read(file: impl Read) -> Result<Self> {
        #[derive(Deserialize)]
        struct Label {
            format: u32,
        }
        let mut text = Vec::new();
        file.take(MAX_HANDOVER_BYTES).read_to_end(&mut text).context("read the hand-over")?;
        let refuse = |cause: String| Error::invalid(cause, "Stop the daemon, and start this binary afresh.");
        let damaged = |error| refuse(format!("the hand-over cannot be understood: {error}"));
        match serde_json::from_slice(&text).map_err(damaged)? {
            Label { format: ..=FORMAT } => serde_json::from_slice(&text).map_err(damaged),
            Label { format } => {
                Err(refuse(format!("the hand-over has format {format}, and this binary knows {FORMAT}")))
            }
        }
    }

    pub fn to_file(&self) -> io::Result<File> {
        let mut file = File::from(memfd_create("ringway-handover", MemfdFlags::CLOEXEC)?);
        file.write_all(&serde_json::to_vec(self)?)?;
        file.rewind()?;
        Ok(file)
    }

    /// Runs `executable` in place of this process, which keeps only the descriptors `named` in the document.
    pub fn exec<'a>(&self, executable: &Path, named: impl IntoIterator<Item = BorrowedFd<'a>>) -> Error {
        let keep = |descriptor: BorrowedFd<'_>| fcntl_setfd(descriptor, FdFlags::empty());
        let prepared = self.to_file().and_then(|file| {
            named.into_iter().try_for_each(keep).and_then(|()| keep(file.as_fd()))?;
            Ok(file)
        });
        // Until the next binary has caught them, they would end it.
        sys::hold_signals();
        let error = match prepared {
            Ok(file) => self.program.command(executable).env(VARIABLE, file.as_raw_fd().to_string()).exec(),
            Err(error) => error,
        };
        Error::io(format_args!("run {}", executable.display()), error)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// As the first version wrote it. Never change this.
    fn first_format() -> Value {
        json!({
            "format": 1,
            "program": { "path": { "Unix": [47, 255] }, "arguments": [{ "Unix": [97] }], "descriptor_limit": 1024 },
            "state_dir": { "Unix": [47, 115] },
            "doors": {
                "--api": { "asked": "[::1]:0", "bound": "[::1]:4000" },
                "--gateway": { "asked": null, "bound": "127.0.0.1:28888" },
            },
            "sockets": [7, 9],
            "previous": { "executable": 12, "timeout_ms": 30000 },
            "paused_at_us": 5,
        })
    }

    fn read(document: &Value) -> Result<Handover> {
        Handover::read(document.to_string().as_bytes())
    }

    #[test]
    fn every_field_of_the_first_format_is_read_and_written() {
        let handover = read(&first_format()).unwrap();
        assert_eq!(handover.program.path().as_os_str().as_bytes(), b"/\xff");
        let written: Value = serde_json::from_reader(handover.to_file().unwrap()).unwrap();
        for (name, value) in first_format().as_object().unwrap() {
            assert_eq!(&written[name], value, "{name}");
        }
    }

    #[test]
    fn a_new_field_is_ignored_and_a_new_format_is_refused() {
        let mut document = first_format();
        (document["novelty"], document["program"]["novelty"]) = (json!([1]), json!(true));
        assert_eq!(read(&document).unwrap().sockets, [7, 9]);
        let refusal = |document| read(&document).err().unwrap().cause;
        assert!(refusal(json!({ "format": FORMAT + 1 })).contains("this binary knows"));
        assert!(refusal(json!({ "format": FORMAT })).contains("cannot be understood"));
    }
}
