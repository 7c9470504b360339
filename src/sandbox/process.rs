//! One of a sandbox's processes on the host, watched without blocking.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::OnceLock;

use ringway_vmm::process::{self, Spec};
use rustix::process::{WaitId, WaitIdOptions, waitid};

use crate::error::{Context, Result};
use crate::limits::KILL_TIMEOUT;
use crate::readiness::Readable;

/// As a shell reports SIGKILL.
const KILLED: i32 = 128 + libc::SIGKILL;

pub(super) struct Process {
    process: process::Process,
    pidfd: Readable,
    status: OnceLock<ExitStatus>,
}

impl Process {
    pub async fn spawn(spec: Spec) -> Result<Self> {
        Self::watch(tokio::task::spawn_blocking(|| process::spawn(spec)).await??)
    }

    pub fn watch(process: process::Process) -> Result<Self> {
        let pidfd =
            process.pidfd().try_clone_to_owned().and_then(Readable::new).context("watch the sandbox")?;
        Ok(Self { process, pidfd, status: OnceLock::new() })
    }

    /// `None` while it runs. The first call after its end reaps it.
    pub fn status(&self) -> Option<ExitStatus> {
        if let Some(&status) = self.status.get() {
            return Some(status);
        }
        let process = WaitId::PidFd(self.process.pidfd());
        let raw = match waitid(process, WaitIdOptions::EXITED | WaitIdOptions::NOHANG) {
            Ok(None) => return None,
            Ok(Some(status)) => status.exit_status().map(|code| code << 8).or(status.terminating_signal()),
            // Whoever started us had SIGCHLD ignored, so the kernel kept no status.
            Err(_) => None,
        };
        Some(*self.status.get_or_init(|| ExitStatus::from_raw(raw.unwrap_or(libc::SIGKILL))))
    }

    /// Its status as a shell reports it.
    pub fn exit_code(&self) -> Option<i32> {
        self.status().and_then(|status| status.code().or(status.signal().map(|signal| 128 + signal)))
    }

    /// Waits until it and every process in its sandbox are gone.
    pub async fn ended(&self) -> i32 {
        let code = self.pidfd.until(|_| self.exit_code().ok_or(ErrorKind::WouldBlock.into())).await;
        // Waiting fails only while the runtime shuts down.
        code.unwrap_or(KILLED)
    }

    pub fn kill(&self) {
        self.process.kill();
    }

    /// Waits for a killed sandbox to go.
    pub async fn reap(&self) {
        if tokio::time::timeout(KILL_TIMEOUT, self.ended()).await.is_err() {
            tracing::warn!("a killed sandbox is stuck in the kernel, perhaps on a file system that hangs");
        }
    }
}
