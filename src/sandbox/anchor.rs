//! How a later daemon finds a sandbox again. It is stored, so what is here must stay readable.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde::{Deserialize, Serialize};

/// It stays the same for all of a sandbox's life.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Anchor {
    /// Its keeper may be replaced, so the mark of that is in the sandbox's folder.
    Attached,
    Hybrid {
        path: PathBuf,
    },
    Process {
        agent: Mark,
    },
    Machine {
        vmm: Mark,
        files: Mark,
        keeper: Mark,
        is_qemu: bool,
    },
}

impl Anchor {
    /// Ends the processes that Ringway started for a sandbox that cannot be adopted. It does not wait.
    pub fn kill(&self) {
        for pidfd in self.marks().into_iter().filter_map(|mark| mark.find().ok()?) {
            // This fails only if it has ended already.
            let _ = pidfd_send_signal(pidfd, Signal::KILL);
        }
    }

    pub(super) fn marks(&self) -> Vec<&Mark> {
        match self {
            Self::Attached | Self::Hybrid { .. } => Vec::new(),
            Self::Process { agent } => vec![agent],
            Self::Machine { vmm, files, keeper, .. } => vec![vmm, files, keeper],
        }
    }
}

/// One process, and never another that later has its id.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Mark {
    /// The kernel's random name for this boot.
    boot: String,
    pub(super) pid: i32,
    /// In clock ticks since the boot.
    started: u64,
}

impl Mark {
    /// The process must not have been reaped.
    pub(super) fn of(pidfd: BorrowedFd) -> io::Result<Self> {
        let about = fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))?;
        let pid = about.lines().find_map(|line| line.strip_prefix("Pid:")?.trim().parse().ok());
        let pid: i32 = pid.ok_or(ErrorKind::InvalidData)?;
        // That is field 22. The name, field 2, may hold anything.
        let status = String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/stat"))?).into_owned();
        let started = status.rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(19)?.parse().ok());
        Ok(Self { boot: boot()?, pid, started: started.ok_or(ErrorKind::InvalidData)? })
    }

    /// Its pidfd, unless it is gone. It may have ended, and wait to be reaped.
    ///
    /// The descriptor is opened first. If the marked process has the id after that, it had it then too.
    pub(super) fn find(&self) -> io::Result<Option<OwnedFd>> {
        let Some(pid) = Pid::from_raw(self.pid.max(0)) else { return Ok(None) };
        let found = pidfd_open(pid, PidfdFlags::empty())
            .map_err(io::Error::from)
            .and_then(|pidfd| Ok((Self::of(pidfd.as_fd())? == *self).then_some(pidfd)));
        match found.as_ref().err().and_then(Errno::from_io_error) {
            // Nothing has the id, or a thread has, or another user's process that `/proc` does not show.
            Some(Errno::SRCH | Errno::NOENT | Errno::INVAL | Errno::ACCESS | Errno::PERM) => Ok(None),
            _ => found,
        }
    }

    pub(super) fn is_of_another_boot(&self) -> bool {
        boot().is_ok_and(|boot| boot != self.boot)
    }
}

fn boot() -> io::Result<String> {
    Ok(fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim().into())
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn only_the_marked_process_is_found_or_killed() {
        let spawn = || Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
        let mark_of = |pid| Mark::of(pidfd_open(pid, PidfdFlags::empty()).unwrap().as_fd()).unwrap();
        let (mut bystander, mut marked) = (spawn(), spawn());
        let mark = mark_of(Pid::from_child(&bystander));
        assert!(mark.find().unwrap().is_some() && !mark.is_of_another_boot());
        for agent in [
            Mark { started: mark.started - 1, ..mark.clone() },
            Mark { boot: "an earlier one".into(), ..mark.clone() },
            Mark { pid: -1, ..mark.clone() },
            Mark { pid: i32::MAX, ..mark.clone() },
        ] {
            assert!(agent.find().unwrap().is_none(), "{agent:?}");
            Anchor::Process { agent }.kill();
        }
        assert!(bystander.wait().unwrap().success());
        assert!(mark.find().unwrap().is_none());

        Anchor::Process { agent: mark_of(Pid::from_child(&marked)) }.kill();
        assert_eq!(marked.wait().unwrap().signal(), Some(libc::SIGKILL));
    }

    #[test]
    fn the_stored_forms_stay_readable() {
        let mark = r#"{"boot":"b","pid":2,"started":3}"#;
        for text in [
            r#"{"kind":"attached"}"#.into(),
            r#"{"kind":"hybrid","path":"/run/v.sock"}"#.into(),
            format!(r#"{{"kind":"process","agent":{mark}}}"#),
            format!(r#"{{"kind":"machine","vmm":{mark},"files":{mark},"keeper":{mark},"is_qemu":true}}"#),
        ] {
            assert_eq!(serde_json::to_string(&serde_json::from_str::<Anchor>(&text).unwrap()).unwrap(), text);
        }
    }
}
