//! What can go wrong with the store, and how each is put to a person.

use std::io;
use std::path::Path;

use rusqlite::ErrorCode;

use crate::error::{Code, Error};

#[derive(Debug)]
pub(super) enum Failure {
    /// Not a file that Ringway made.
    Foreign,
    Newer {
        found: u32,
        known: u32,
    },
    Damaged(String),
    Full,
    /// A stored forward has this host port, and waits for it to be free.
    PortKept(u16),
    Io(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::*;
        match error.sqlite_error_code() {
            Some(DiskFull) => Self::Full,
            // A table that is missing is `Unknown`, and a value of the wrong type has no code.
            Some(DatabaseCorrupt | NotADatabase | Unknown) | None => Self::Damaged(error.to_string()),
            Some(CannotOpen | ReadOnly | PermissionDenied) => {
                Self::Io(io::Error::new(io::ErrorKind::PermissionDenied, error))
            }
            Some(_) => Self::Io(io::Error::other(error)),
        }
    }
}

impl Failure {
    /// `verb` is what could not be done to the store at `path`.
    pub fn explain(self, verb: &str, path: &Path) -> Error {
        let action = format!("{verb} the store {}", path.display());
        let (code, cause, remediation) = match self {
            Self::Foreign => (
                Code::Internal,
                "it is another program's database".into(),
                "Move that file away, or name another folder with `--state-dir`.",
            ),
            Self::Newer { found, known } => (
                Code::Internal,
                format!(
                    "a newer Ringway wrote it: its schema has version {found}, and this one knows {known}"
                ),
                "Run that newer version, or name another folder with `--state-dir`.",
            ),
            Self::Damaged(how) => (
                Code::Internal,
                format!("it is damaged: {how}"),
                "Move it away, with its `-wal` and `-shm` files, and put a backup in its place. \
                 A daemon that finds no store starts empty, and ends the sandboxes that still run.",
            ),
            Self::Full => (
                Code::Internal,
                "no space is left on its disk".into(),
                "Free some disk space, and try again. Nothing has changed.",
            ),
            Self::PortKept(port) => {
                return Code::Conflict.because(
                    format!("host port {port} is kept for a forward that waits to have it back"),
                    "Choose another, or close that forward.",
                );
            }
            Self::Io(error) => return Error::io(action, error),
        };
        code.because(format!("cannot {action}: {cause}"), remediation)
    }
}
