//! The new binary's trial: it runs as a child, goes through all of its start that changes nothing, and says so.
//!
//! It gets the daemon's arguments, [`VARIABLE`], the hand-over on standard input, and none of the sockets.

use std::io::{self, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

use super::handover::Handover;
use super::notify;
use crate::error::{Code, Context, Error, Result};
use crate::limits::{MAX_CAUSE_BYTES, QUOTED_LINES};
use crate::readiness::Readable;

pub(super) const VARIABLE: &str = "_RINGWAY_TRIAL";

/// The last line of one that has passed. Any program can exit with status 0.
const VERDICT: &str = "ringway can take over";

/// Is called by the binary on trial.
pub fn pass() -> Result<()> {
    writeln!(io::stdout(), "{VERDICT}").context("report the trial")
}

/// Dropping it ends the child, and whatever that has started.
struct Trial {
    child: Child,
    is_reaped: bool,
}

impl Drop for Trial {
    fn drop(&mut self) {
        if !self.is_reaped {
            let pid = Pid::from_child(&self.child);
            let _ = kill_process_group(pid, Signal::KILL);
            // One that is stuck in the kernel must not hold up the daemon.
            let reap = move || rustix::process::waitpid(Some(pid), rustix::process::WaitOptions::empty());
            let _ = std::thread::Builder::new().name("ringway-reap".into()).spawn(reap);
        }
    }
}

pub(super) async fn run(handover: &Handover, timeout: Duration) -> Result<()> {
    let path = handover.program.path().display();
    let (mut trial, pipe) = start(handover).context(format_args!("run {path}"))?;
    let mut output = Vec::new();
    let Ok(ended) = tokio::time::timeout(timeout, follow(&mut trial, pipe, &mut output)).await else {
        return Err(Code::Timeout.because(
            format!("{path} did not finish its trial within {timeout:?}"),
            "Check the binary and the files that it reads, or raise `--upgrade-timeout`.",
        ));
    };
    let (status, output) = (ended.context(format_args!("follow {path}"))?, String::from_utf8_lossy(&output));
    if status.is_none_or(|status| status.success()) && output.lines().next_back() == Some(VERDICT) {
        return Ok(());
    }
    let lines = Vec::from_iter(output.lines().map(str::trim).filter(|line| !line.is_empty()));
    let words = match &lines[lines.len().saturating_sub(QUOTED_LINES)..] {
        [] => "it said nothing".into(),
        last => format!("it said: {}", last.join(" | ")),
    };
    let status = status.map_or("an unknown status".into(), |status| status.to_string());
    Err(Error::invalid(
        format!("{path} failed its trial with {status}; {words}"),
        "Mend that, or put another binary there, and send SIGUSR2 again.",
    ))
}

/// Also gives the pipe of its output.
fn start(handover: &Handover) -> io::Result<(Trial, OwnedFd)> {
    let (reader, writer) = io::pipe()?;
    rustix::io::ioctl_fionbio(&reader, true)?;
    let mut command = handover.program.command(handover.program.path());
    command.env(VARIABLE, "1").env_remove(notify::VARIABLE).process_group(0);
    let child = command.stdin(handover.to_file()?).stdout(writer.try_clone()?).stderr(writer).spawn()?;
    Ok((Trial { child, is_reaped: false }, reader.into()))
}

/// Keeps the end of its output. It has no status if whoever started us had SIGCHLD ignored.
async fn follow(trial: &mut Trial, pipe: OwnedFd, output: &mut Vec<u8>) -> io::Result<Option<ExitStatus>> {
    let (pipe, mut chunk) = (Readable::new(pipe)?, [0; MAX_CAUSE_BYTES]);
    while let bytes @ 1.. = pipe.until(|pipe| Ok(rustix::io::read(pipe, &mut chunk)?)).await? {
        output.extend_from_slice(&chunk[..bytes]);
        output.drain(..output.len().saturating_sub(MAX_CAUSE_BYTES / 2));
        // It may never stop writing.
        tokio::task::yield_now().await;
    }
    let status = match pidfd_open(Pid::from_child(&trial.child), PidfdFlags::empty()) {
        Ok(pidfd) => {
            let ended = Readable::new(pidfd)?;
            ended.until(|_| trial.child.try_wait()?.ok_or(ErrorKind::WouldBlock.into())).await.ok()
        }
        Err(rustix::io::Errno::SRCH) => None,
        Err(error) => return Err(error.into()),
    };
    trial.is_reaped = true;
    Ok(status)
}
