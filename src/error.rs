//! The one error type. The API sends it as its envelope, and the command line prints it.

use std::fmt::Display;
use std::io;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::limits::MAX_CAUSE_BYTES;

/// The exit status when Ringway itself has failed. `env`, `timeout` and `docker run` use the same.
pub const FAILED: u8 = 125;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    InvalidJson,
    InvalidInput,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Conflict,
    BodyTooLarge,
    HeadersTooLarge,
    TooManyStreams,
    RateLimited,
    Internal,
    NotImplemented,
    NotReady,
    Timeout,
}

#[derive(Clone, Debug, Serialize, thiserror::Error)]
#[error("{cause}")]
pub struct Error {
    pub code: Code,
    /// What kind of failure it is.
    pub message: &'static str,
    /// What happened this time.
    pub cause: String,
    /// What to do about it.
    pub remediation: String,
}

impl Code {
    pub fn because(self, cause: impl Into<String>, remediation: impl Into<String>) -> Error {
        let mut cause = cause.into();
        cause.truncate(cause.floor_char_boundary(MAX_CAUSE_BYTES));
        Error { code: self, message: self.facts().1, cause, remediation: remediation.into() }
    }

    pub fn http_status(self) -> u16 {
        self.facts().0
    }

    fn facts(self) -> (u16, &'static str) {
        match self {
            Self::InvalidJson => (400, "the body is not JSON"),
            Self::InvalidInput => (400, "the request is not valid"),
            Self::Unauthorized => (401, "a key is needed"),
            Self::Forbidden => (403, "this is not allowed"),
            Self::NotFound => (404, "not found"),
            Self::MethodNotAllowed => (405, "wrong method"),
            Self::Conflict => (409, "the request conflicts with the present state"),
            Self::BodyTooLarge => (413, "the body is too large"),
            Self::HeadersTooLarge => (431, "the headers are too large"),
            Self::TooManyStreams => (429, "too many forwards"),
            Self::RateLimited => (429, "a limit has been reached"),
            Self::Internal => (500, "the host could not do this"),
            Self::NotImplemented => (501, "not implemented"),
            Self::NotReady => (503, "not possible at the moment"),
            Self::Timeout => (504, "timed out"),
        }
    }
}

impl Error {
    pub fn invalid(cause: impl Into<String>, remediation: impl Into<String>) -> Self {
        Code::InvalidInput.because(cause, remediation)
    }

    pub fn not_implemented(what: impl Display) -> Self {
        Code::NotImplemented.because(
            format!("this version does not implement {what}"),
            "Do without it. The manual lists what works.",
        )
    }

    /// An `action`, worded to follow "cannot", failed on the host.
    pub fn io(action: impl Display, error: io::Error) -> Self {
        use io::ErrorKind::*;
        // By kind where there is one: an error that has been given its path has lost its number.
        let (code, remediation) = match error.kind() {
            _ if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) => (
                Code::NotReady,
                "Close some connections, or raise the hard limit on open files (`ulimit -Hn`).",
            ),
            StorageFull | QuotaExceeded => (Code::Internal, "Free some disk space."),
            PermissionDenied | ReadOnlyFilesystem | NotFound | AlreadyExists | NotADirectory
            | IsADirectory | InvalidFilename => {
                (Code::Internal, "Check the path, and that this user has the right to it.")
            }
            _ => (Code::Internal, "Try again. If it recurs, look for the reason in the kernel's log."),
        };
        code.because(format!("cannot {action}: {error}"), remediation)
    }

    /// The JSON form.
    pub fn envelope(&self) -> serde_json::Value {
        serde_json::json!({ "error": self })
    }
}

impl From<ringway_proxy::Error> for Error {
    fn from(error: ringway_proxy::Error) -> Self {
        use ringway_proxy::Error::{Io, NotConnected, Removed};
        match error {
            NotConnected => {
                Code::NotFound.because(error.to_string(), "Wait until the sandbox's state is `running`.")
            }
            Removed => Code::NotFound.because(error.to_string(), "Create it again."),
            Io(error) => Self::io("set up the data path", error),
        }
    }
}

impl From<ringway_egress::Error> for Error {
    fn from(error: ringway_egress::Error) -> Self {
        Self::invalid(error.cause(), error.remedy())
    }
}

impl From<ringway_vmm::process::Error> for Error {
    fn from(error: ringway_vmm::process::Error) -> Self {
        let code = if error.is_callers_fault() { Code::InvalidInput } else { Code::Internal };
        code.because(error.cause(), error.remedy())
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(_: tokio::task::JoinError) -> Self {
        Code::Internal.because("a task ended unexpectedly", "This is a bug. Report it, with Ringway's log.")
    }
}

/// Turns a system call's failure into an [`Error`] that names the action.
pub trait Context<T> {
    fn context(self, action: impl Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: impl Display) -> Result<T> {
        self.map_err(|error| Error::io(action, error.into()))
    }
}
