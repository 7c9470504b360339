//! Bounds on waiting, and the interrupt that ends a run early but tidily.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// A wait this long with no progress is a stall.
pub const STALL: Duration = Duration::from_secs(10);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Turns the usual signals into errors, so that destructors stop the lanes and remove their files.
pub fn catch_interrupts() -> io::Result<()> {
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))?;
    }
    Ok(())
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub struct Deadline(Instant);

impl Deadline {
    pub fn after(duration: Duration) -> Self {
        Self(Instant::now() + duration)
    }

    /// Whether time is left. Fails once the run is interrupted.
    pub fn is_ahead(&self) -> Result<bool> {
        check_interrupt()?;
        Ok(Instant::now() < self.0)
    }

    /// Fails as a stall once no time is left.
    pub fn check(&self) -> Result<()> {
        if self.is_ahead()? { Ok(()) } else { Err(stalled()) }
    }
}

/// The error that the report tells apart from a wrong answer.
#[derive(Debug)]
pub struct Stall;

impl fmt::Display for Stall {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "stalled: waited for {} s", STALL.as_secs())
    }
}

impl std::error::Error for Stall {}

pub fn stalled() -> anyhow::Error {
    Stall.into()
}

/// Names an expired socket timeout as the stall that it is.
pub fn name_stall(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => stalled(),
        _ => error.into(),
    }
}

/// Repeats `attempt` until it succeeds, or returns its last error after [`STALL`].
pub fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Deadline::after(STALL);
    loop {
        match attempt() {
            Err(_) if deadline.is_ahead()? => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}

pub fn pause(duration: Duration) -> Result<()> {
    let deadline = Deadline::after(duration);
    while deadline.is_ahead()? {
        std::thread::sleep(duration.min(Duration::from_millis(50)));
    }
    Ok(())
}
