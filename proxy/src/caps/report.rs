//! What the client, the log and the metrics are told when a cap acts.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, TryLockError};
use std::time::Instant;

use ringway_http::Refusal;
use ringway_relay::caps::{self, Cap, Held, Permit};

use crate::limits::CAP_LOG_PAUSE;

const CAPS: [Cap; 7] = [
    Cap::Connections,
    Cap::SandboxConnections,
    Cap::ClientConnections,
    Cap::Streams,
    Cap::Buffer,
    Cap::SandboxBuffer,
    Cap::Descriptors,
];

/// For each cap: how often it has acted, and when that was last logged.
static TALLIES: [(AtomicU64, Mutex<Option<Instant>>); CAPS.len()] =
    [const { (AtomicU64::new(0), Mutex::new(None)) }; CAPS.len()];

/// Its label, what has happened, and what the operator raises.
fn words(cap: Cap) -> (&'static str, &'static str, &'static str) {
    match cap {
        Cap::Connections => ("connections", "Ringway has too many connections", "--max-connections"),
        Cap::SandboxConnections => {
            ("sandbox_connections", "the sandbox has too many connections", "--max-sandbox-connections")
        }
        Cap::ClientConnections => (
            "client_connections",
            "the client's address has too many connections",
            "--max-client-connections",
        ),
        Cap::Streams => ("streams", "Ringway has too many HTTP/2 streams", "--max-streams"),
        Cap::Buffer => ("buffer", "Ringway holds too many bytes for slow peers", "--max-buffer"),
        Cap::SandboxBuffer => {
            ("sandbox_buffer", "the sandbox holds too many bytes for slow readers", "--max-sandbox-buffer")
        }
        Cap::Descriptors => ("descriptors", "Ringway is short of descriptors", "ulimit -Hn"),
    }
}

pub(super) fn note(cap: Cap, sandbox: Option<&str>) {
    let (times, logged) = &TALLIES[cap as usize];
    let times = times.fetch_add(1, Relaxed) + 1;
    let mut logged = match logged.try_lock() {
        Ok(logged) => logged,
        Err(TryLockError::Poisoned(logged)) => logged.into_inner(),
        Err(TryLockError::WouldBlock) => return,
    };
    if logged.is_none_or(|logged| logged.elapsed() >= CAP_LOG_PAUSE) {
        *logged = Some(Instant::now());
        let (_, cause, setting) = words(cap);
        tracing::warn!(sandbox, times, "{cause}; the cap is `{setting}`");
    }
}

pub(crate) fn refusal(cap: Cap) -> Refusal {
    let (_, cause, setting) = words(cap);
    let remediation =
        format!("Try again when some connections have closed. The operator can raise `{setting}`.");
    let refusal = Refusal {
        message: "a limit has been reached",
        remediation: remediation.into(),
        ..Refusal::overloaded(cause)
    };
    match cap {
        Cap::ClientConnections => Refusal { status: 429, code: "rate_limited", ..refusal },
        _ => refusal,
    }
}

/// How the process stands against its caps.
pub struct Load {
    pub connections: u64,
    pub max_connections: u64,
    pub held_bytes: u64,
    /// Each cap's label, and how often it has acted.
    pub reached: [(&'static str, u64); CAPS.len()],
}

pub fn load() -> Load {
    Load {
        connections: Permit::count() as u64,
        max_connections: caps::current().map_or(0, |caps| caps.connections as u64),
        held_bytes: Held::sum() as u64,
        reached: CAPS.map(|cap| (words(cap).0, TALLIES[cap as usize].0.load(Relaxed))),
    }
}
