//! The way back, for a binary that has passed its trial and then fails, panics, crashes or hangs in its real start.

use std::fmt::Display;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::io::{FdFlags, fcntl_setfd};

use super::handover::Handover;
use super::sys;
use crate::console;
use crate::error::Error;
use crate::limits::WATCHDOG_PAUSE;

pub(super) struct Fallback {
    pub handover: Handover,
    /// The previous binary, whatever has become of its path.
    pub executable: OwnedFd,
    pub sockets: Vec<Arc<OwnedFd>>,
}

/// It stays locked while it is run, so the start cannot finish meanwhile.
static ARMED: Mutex<Option<Fallback>> = Mutex::new(None);

fn armed() -> MutexGuard<'static, Option<Fallback>> {
    ARMED.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Fallback {
    /// Returns only if the previous binary cannot be run.
    pub fn run(mut self, reason: &dyn Display) -> Error {
        // Not through the log, which may not have started.
        console::say(&format!("the upgrade has failed, and the previous binary starts again: {reason}"));
        self.handover.previous = None;
        let _ = fcntl_setfd(&self.executable, FdFlags::CLOEXEC);
        let path = format!("/proc/self/fd/{}", self.executable.as_raw_fd());
        self.handover.exec(path.as_ref(), self.sockets.iter().map(AsFd::as_fd))
    }
}

/// If this process is in the middle of an upgrade, it becomes the previous daemon again.
pub fn fall_back(reason: &impl Display) {
    let mut armed = armed();
    if let Some(fallback) = armed.take() {
        console::report(&fallback.run(reason));
        std::process::exit(1);
    }
}

/// Falls back at a panic or a crash, or after `timeout`, unless it is disarmed by then.
pub(super) fn arm(fallback: Fallback, timeout: Duration) {
    *armed() = Some(fallback);
    let (report_panic, began) = (std::panic::take_hook(), Instant::now());
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        // That is trapped. This thread may be pinned to one CPU, and the previous binary must not start so.
        if armed().is_some() {
            std::process::abort();
        }
    }));
    let traps = sys::CrashTraps::set();
    let watch = move || {
        while armed().is_some() {
            if let Some(signal) = traps.sprung() {
                fall_back(&format_args!("it crashed with signal {signal}"));
            } else if began.elapsed() >= timeout {
                fall_back(&format_args!("it did not start within {timeout:?}"));
            }
            std::thread::sleep(WATCHDOG_PAUSE);
        }
    };
    if let Err(error) = std::thread::Builder::new().name("ringway-watch".into()).spawn(watch) {
        fall_back(&format_args!("cannot start a thread: {error}"));
    }
}

pub(super) fn disarm() {
    armed().take();
}
