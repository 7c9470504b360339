//! A `kvm` or `qemu` sandbox: a VMM, a file server and under the daemon a keeper, which live and die together.

mod console;
mod fault;
mod launch;

use std::path::Path;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use futures_util::future::OptionFuture;
use ringway_proxy::{Guest, Stdio, Streams};
use tokio::sync::SetOnce;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use self::console::Console;
use self::fault::Culprit;
use self::launch::Launched;
use super::process::Process;
use super::{Anchor, Blueprint, Id, Launch, Vmm};
use crate::error::{Code, Error, Result};
use crate::limits::{BLAME_TIMEOUT, DEFAULT_BOOT_TIMEOUT};

/// Dropping it kills its processes, unless it is kept.
pub(super) struct Machine {
    parts: Arc<Parts>,
    watcher: AbortHandle,
    boot_timeout: Duration,
    /// Until the agent has connected, and from then on.
    stdio: Mutex<Option<Stdio>>,
    streams: OnceLock<Streams>,
}

/// Shared with the task that watches them.
struct Parts {
    is_qemu: bool,
    vmm: Process,
    files: Process,
    keeper: Option<Process>,
    console: Console,
    /// Set once all the processes are gone.
    fault: SetOnce<Error>,
}

/// Why the machine whose files are in `folder` ended while no daemon watched it, as far as its console says.
pub(super) fn lost(folder: &Path) -> Error {
    fault::unseen(&Console::kept_in(folder).text())
}

impl Machine {
    /// Returns once the VMM is connected to `socket`, and the boot has begun.
    pub async fn start(id: &Id, blueprint: Blueprint, launch: Launch, socket: &Path) -> Result<Self> {
        let (id, socket) = (id.clone(), socket.to_owned());
        let (is_qemu, boot_timeout) = (blueprint.vmm != Vmm::Own, blueprint.boot_timeout);
        let Launched { vmm, files, console, keeper, stdio } =
            tokio::task::spawn_blocking(move || launch::launch(&id, &blueprint, launch, &socket)).await??;
        let (vmm, files) = (Process::watch(vmm)?, Process::watch(files)?);
        let keeper = keeper.map(Process::watch).transpose()?;
        Ok(Self::new(
            Parts { is_qemu, vmm, files, keeper, console, fault: SetOnce::new() },
            boot_timeout,
            stdio,
        ))
    }

    pub fn adopt(is_qemu: bool, [vmm, files, keeper]: [Process; 3], folder: &Path) -> Self {
        let (keeper, console) = (Some(keeper), Console::kept_in(folder));
        Self::new(
            Parts { is_qemu, vmm, files, keeper, console, fault: SetOnce::new() },
            DEFAULT_BOOT_TIMEOUT,
            None,
        )
    }

    fn new(parts: Parts, boot_timeout: Duration, stdio: Option<Stdio>) -> Self {
        let parts = Arc::new(parts);
        let watcher = tokio::spawn(Arc::clone(&parts).watch()).abort_handle();
        Self { parts, watcher, boot_timeout, stdio: Mutex::new(stdio), streams: OnceLock::new() }
    }

    pub fn anchor(&self) -> Anchor {
        let Parts { is_qemu, vmm, files, keeper, .. } = &*self.parts;
        let keeper = keeper.as_ref().expect("a daemon's machine has a keeper").mark.clone();
        Anchor::Machine { vmm: vmm.mark.clone(), files: files.mark.clone(), keeper, is_qemu: *is_qemu }
    }

    pub fn keep(&self) {
        let Parts { vmm, files, keeper, .. } = &*self.parts;
        keeper.iter().for_each(|keeper| keeper.keep(&[vmm, files]));
    }

    /// Waits for the agent's first hello, and joins the command's standard streams.
    pub async fn ready(&self, guest: &Guest) -> Result<()> {
        let (limit, console) = (self.boot_timeout, &self.parts.console);
        let mut status = guest.status();
        tokio::select! {
            biased;
            Ok(_) = status.wait_for(|status| status.connections > 0) => {}
            fault = self.failed() => return Err(fault.code.because(format!("the boot failed: {fault}"), &fault.remediation)),
            () = tokio::time::sleep(limit) => return Err(fault::timed_out(limit, &console.text())),
        }
        let stdio = self.stdio.lock().unwrap_or_else(PoisonError::into_inner).take();
        let Some(stdio) = stdio else { return Ok(()) };
        match stdio.connect(guest).await {
            Ok(streams) => drop(self.streams.set(streams)),
            Err(error) => {
                return Err(timeout(BLAME_TIMEOUT, self.failed()).await.cloned().unwrap_or(error.into()));
            }
        }
        Ok(())
    }

    /// Why it has ended, if it has.
    pub fn fault(&self) -> Option<&Error> {
        self.parts.fault.get()
    }

    /// Waits for [`Machine::fault`].
    pub async fn failed(&self) -> &Error {
        self.parts.fault.wait().await
    }

    pub async fn resize(&self, guest: &Guest) {
        if let Some(streams) = self.streams.get() {
            // If the agent is gone, so is the terminal.
            let _ = streams.resize(guest).await;
        }
    }

    pub async fn flush(&self) -> Result<()> {
        let Some(streams) = self.streams.get() else { return Ok(()) };
        streams.complete().await.map_err(|error| {
            Code::Internal
                .because(error.to_string(), "Check where the output goes, and run the command again.")
        })
    }

    pub fn kill(&self) {
        self.parts.kill();
        // These may be a terminal, whose reader waits for them to close.
        self.stdio.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    pub async fn reap(&self) {
        self.parts.reap().await;
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if self.parts.vmm.is_kept() {
            self.watcher.abort();
        } else {
            self.kill();
        }
    }
}

impl Parts {
    /// Waits until any process ends, ends the others, and records why.
    async fn watch(self: Arc<Self>) {
        let keeper_ended = async || Some(self.keeper.as_ref()?.ended().await);
        tokio::select! {
            _ = self.vmm.ended() => {}
            _ = self.files.ended() => {}
            Some(_) = keeper_ended() => {}
        }
        let culprit = self.find_culprit().await;
        self.vmm.kill();
        self.files.kill();
        // Either comes once the console's last words have been taken.
        let _ = timeout(BLAME_TIMEOUT, async { tokio::join!(self.console.closed(), keeper_ended()) }).await;
        self.kill();
        self.reap().await;
        let console = self.console.text();
        let _ = self.fault.set(match culprit {
            Some(culprit) => fault::ended(self.is_qemu, culprit, &console),
            None => fault::unseen(&console),
        });
    }

    /// `None` if they are another process's children, whose statuses are not ours to see.
    async fn find_culprit(&self) -> Option<Culprit> {
        let was_killed = |status: &ExitStatus| status.code().is_none();
        // Each leaves when it loses another, so the first to be noticed may be only the second to go.
        if !self.files.status().is_some_and(|status| was_killed(&status)) {
            let _ = timeout(BLAME_TIMEOUT, self.vmm.ended()).await;
        }
        if self.vmm.status().is_some_and(|status| !status.success() && !was_killed(&status)) {
            let _ = timeout(BLAME_TIMEOUT, self.files.ended()).await;
        }
        let keeper = self.keeper.as_ref().and_then(Process::status).filter(|status| !status.success());
        let culprit = match (keeper, self.vmm.status(), self.files.status()) {
            (Some(keeper), ..) => Culprit::Keeper(keeper),
            (_, Some(vmm), files) if was_killed(&vmm) || !files.as_ref().is_some_and(was_killed) => {
                Culprit::Vmm(vmm)
            }
            (.., files) => Culprit::FileServer(files.unwrap_or_default()),
        };
        (!self.processes().any(Process::ended_unseen)).then_some(culprit)
    }

    fn processes(&self) -> impl Iterator<Item = &Process> {
        [&self.vmm, &self.files].into_iter().chain(&self.keeper)
    }

    fn kill(&self) {
        self.processes().for_each(Process::kill);
    }

    async fn reap(&self) {
        let keeper = OptionFuture::from(self.keeper.as_ref().map(Process::reap));
        tokio::join!(self.vmm.reap(), self.files.reap(), keeper);
    }
}
