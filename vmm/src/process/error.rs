//! Why a sandbox did not start, and what to do about it.

use std::fmt::Display;
use std::io;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::forbidden::{self, Host, Stage};

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}")]
pub struct Error {
    cause: String,
    remedy: String,
    callers_fault: bool,
}

impl Error {
    pub fn cause(&self) -> String {
        self.cause.clone()
    }

    pub fn remedy(&self) -> String {
        self.remedy.clone()
    }

    /// The request was at fault, as with a bad workdir or rootfs, and not the host.
    pub fn is_callers_fault(&self) -> bool {
        self.callers_fault
    }

    pub(crate) fn caller(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into(), callers_fault: true }
    }

    /// A failure that is the host's fault.
    pub fn host(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into(), callers_fault: false }
    }

    /// An `action`, worded to follow "cannot", failed at `stage`.
    pub(super) fn failed(stage: Stage, action: impl Display, error: io::Error) -> Self {
        let failure = format!("cannot {action}: {error}");
        let errno = Errno::from_io_error(&error);
        if let Some(refusal) = errno.and_then(|errno| forbidden::explain(stage, errno, &Host::read())) {
            return Self::host(format!("{} ({failure})", refusal.cause), refusal.remedy);
        }
        let remedy = match errno {
            Some(Errno::MFILE | Errno::NFILE) => {
                "Raise the limit on open files (`ulimit -n`), or delete sandboxes."
            }
            Some(Errno::AGAIN) => {
                "Raise the limit on processes (`ulimit -u`, `pids.max`), or delete sandboxes."
            }
            Some(Errno::NOMEM) => {
                "Free memory, raise the limit on locked memory (`ulimit -l`), or delete sandboxes."
            }
            _ => "Check that the host runs Linux 6.1 or later, and look for the reason in the kernel's log.",
        };
        Self::host(failure, remedy)
    }

    /// The sandbox neither succeeded nor said why not.
    pub(super) fn no_answer(error: io::Error) -> Self {
        if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) {
            Self::host("the sandbox's set-up timed out", "Look for a network or FUSE file system that hangs.")
        } else {
            Self::host(
                format!("the sandbox ended during its set-up ({error})"),
                "Look for the reason in the sandbox's standard error and in the kernel's log.",
            )
        }
    }
}

/// Turns a system call's failure into an [`Error`] that names the action.
pub(crate) trait Context<T>: Sized {
    fn context_at(self, stage: Stage, action: impl Display) -> Result<T, Error>;

    fn context(self, action: impl Display) -> Result<T, Error> {
        self.context_at(Stage::Other, action)
    }
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context_at(self, stage: Stage, action: impl Display) -> Result<T, Error> {
        self.map_err(|error| Error::failed(stage, action, error.into()))
    }
}
