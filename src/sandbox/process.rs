//! A `process` sandbox's first process, watched without blocking.

use std::io::ErrorKind;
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
    exit_code: OnceLock<i32>,
}

impl Process {
    pub async fn spawn(spec: Spec) -> Result<Self> {
        let process = tokio::task::spawn_blocking(|| process::spawn(spec)).await??;
        let pidfd =
            process.pidfd().try_clone_to_owned().and_then(Readable::new).context("watch the sandbox")?;
        Ok(Self { process, pidfd, exit_code: OnceLock::new() })
    }

    /// `None` while it runs. The first call after its end reaps it.
    pub fn exit_code(&self) -> Option<i32> {
        if let Some(&code) = self.exit_code.get() {
            return Some(code);
        }
        let process = WaitId::PidFd(self.process.pidfd());
        let code = match waitid(process, WaitIdOptions::EXITED | WaitIdOptions::NOHANG) {
            Ok(None) => return None,
            Ok(Some(status)) => {
                status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal))
            }
            // Whoever started us had SIGCHLD ignored, so the kernel kept no status.
            Err(_) => None,
        };
        Some(*self.exit_code.get_or_init(|| code.unwrap_or(KILLED)))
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
