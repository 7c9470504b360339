//! One of a sandbox's processes on the host, watched without blocking.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::OnceLock;

use ringway_vmm::{keeper, process};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{WaitId, WaitIdOptions, waitid};

use super::anchor::Mark;
use crate::error::{Context, Result};
use crate::limits::KILL_TIMEOUT;
use crate::readiness::Readable;

/// As a shell reports SIGKILL.
const KILLED: i32 = 128 + libc::SIGKILL;

pub(super) struct Process {
    process: process::Process,
    pub mark: Mark,
    pidfd: Readable,
    /// The inner `None` is an end whose status went to somebody else.
    status: OnceLock<Option<ExitStatus>>,
}

impl Process {
    pub fn watch(process: process::Process) -> Result<Self> {
        Self::new(Mark::of(process.pidfd()).context("identify the sandbox's process")?, process)
    }

    /// One that an earlier daemon has kept, if it still runs.
    pub fn find(mark: &Mark) -> Result<Option<Self>> {
        let pidfd = mark.find().context("look for the sandbox's process")?;
        let found = pidfd.map(|pidfd| Self::new(mark.clone(), process::Process::found(pidfd))).transpose()?;
        Ok(found.filter(|found| found.status().is_none()))
    }

    fn new(mark: Mark, process: process::Process) -> Result<Self> {
        let pidfd =
            process.pidfd().try_clone_to_owned().and_then(Readable::new).context("watch the sandbox")?;
        Ok(Self { process, mark, pidfd, status: OnceLock::new() })
    }

    /// It must be a keeper, or have one as a thread. The `others` live as long as it does.
    pub fn keep(&self, others: &[&Self]) {
        keeper::keep(&self.process, &Vec::from_iter(others.iter().map(|other| &other.process)));
    }

    pub fn is_kept(&self) -> bool {
        self.process.is_kept()
    }

    /// `None` while it runs. The first call after its end reaps it. A status that is unknown counts as SIGKILL.
    pub fn status(&self) -> Option<ExitStatus> {
        let status = match self.status.get() {
            Some(&status) => status,
            None => self.collect().map(|status| *self.status.get_or_init(|| status))?,
        };
        Some(status.unwrap_or(ExitStatus::from_raw(libc::SIGKILL)))
    }

    /// Whether it has been seen to end, with a status that went to somebody else.
    pub fn ended_unseen(&self) -> bool {
        self.status.get() == Some(&None)
    }

    fn collect(&self) -> Option<Option<ExitStatus>> {
        let pidfd = self.process.pidfd();
        match waitid(WaitId::PidFd(pidfd), WaitIdOptions::EXITED | WaitIdOptions::NOHANG) {
            Ok(status) => status.map(|status| {
                let raw = status.exit_status().map(|code| code << 8).or(status.terminating_signal());
                raw.map(ExitStatus::from_raw)
            }),
            // It is not our child, or whoever started us had SIGCHLD ignored.
            Err(_) => {
                let source = &mut [PollFd::new(&pidfd, PollFlags::IN)];
                (retry_on_intr(|| poll(source, Some(&Timespec::default()))) == Ok(1)).then_some(None)
            }
        }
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
