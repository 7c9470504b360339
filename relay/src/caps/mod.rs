//! The operator's caps on connections and on buffered bytes.
//!
//! Descriptors and memory belong to the process, so the sums do too. Until [`set`] is called nothing is capped, and an
//! agent never calls it. What one sandbox holds is counted by its own relay.

mod meter;
mod permit;

use std::sync::{Mutex, OnceLock, PoisonError};

pub use meter::{Charge, Held, Streams};
pub(crate) use meter::{Promised, allow_drift, give_back_drift};
pub use permit::{Permit, Rank, crowding, note_descriptor};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caps {
    /// The descriptors that connections may bring the process to.
    pub descriptors: usize,
    pub connections: usize,
    pub sandbox_connections: usize,
    /// Of HTTP/2 clients.
    pub streams: usize,
    pub buffer_bytes: usize,
    pub sandbox_buffer_bytes: usize,
}

/// Why something is refused or held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cap {
    Connections,
    SandboxConnections,
    ClientConnections,
    Streams,
    Buffer,
    SandboxBuffer,
    Descriptors,
}

/// Is told each time that a cap acts, and for which sandbox. It runs on a core.
pub type Reporter = fn(Cap, Option<&str>);

static CAPS: Mutex<Option<Caps>> = Mutex::new(None);
static REPORTER: OnceLock<Reporter> = OnceLock::new();

/// A relay keeps the caps that it has found when it was told to enforce them.
pub fn set(caps: Caps, reporter: Reporter) {
    *CAPS.lock().unwrap_or_else(PoisonError::into_inner) = Some(caps);
    REPORTER.get_or_init(|| reporter);
    permit::set_caps(&caps);
    Held::set_cap(caps.buffer_bytes);
    Promised::set_cap(caps.buffer_bytes);
    Streams::set_cap(caps.streams);
}

pub fn current() -> Option<Caps> {
    *CAPS.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Cap {
    pub fn report(self, sandbox: Option<&str>) -> Self {
        REPORTER.get().inspect(|reporter| reporter(self, sandbox));
        self
    }
}

/// On cache lines of its own, so that writing it does not slow the readers of its neighbours.
#[repr(align(128))]
struct Apart<T>(T);
