//! Inherited descriptors and variables, and signals across `exec`.

#![allow(unsafe_code)]

use std::ffi::{OsString, c_int};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicI32, Ordering};
use std::{mem, ptr};

use crate::signals::{STOPPING, UPGRADE};

const CRASHES: [c_int; 5] = [libc::SIGABRT, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSEGV];

/// The signal of a trapped crash, or 0.
static CRASH: AtomicI32 = AtomicI32::new(0);

/// Reads a variable, and keeps it from every child. Call it only while the process has one thread.
pub(super) fn take_variable(name: &str) -> Option<OsString> {
    // SAFETY: there is no other thread that could use the environment.
    std::env::var_os(name).inspect(|_| unsafe { std::env::remove_var(name) })
}

/// Takes a descriptor that was left open across `exec`, and keeps it from every child.
pub(super) fn adopt(number: RawFd) -> Option<OwnedFd> {
    // SAFETY: the calls touch only the descriptor's flags, and fail if it is not open. Whatever this process has
    // opened or adopted has `FD_CLOEXEC`, so one above the standard three that lacks it has no owner.
    unsafe {
        let is_ownerless = number > libc::STDERR_FILENO && libc::fcntl(number, libc::F_GETFD) == 0;
        (is_ownerless && libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) == 0)
            .then(|| OwnedFd::from_raw_fd(number))
    }
}

/// Has the daemon's signals wait. That holds across `exec`, and for the threads that this one starts.
pub(super) fn hold_signals() {
    mask_signals(libc::SIG_BLOCK);
}

pub(super) fn release_signals() {
    mask_signals(libc::SIG_UNBLOCK);
}

fn mask_signals(change: c_int) {
    // SAFETY: the set is made empty before it is used, and only this thread's mask changes.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigemptyset(&raw mut set);
        STOPPING.into_iter().chain([UPGRADE]).for_each(|number| _ = libc::sigaddset(&raw mut set, number));
        libc::pthread_sigmask(change, &raw const set, ptr::null_mut());
    }
}

/// Sends this very thread a signal.
pub(super) fn raise(number: c_int) {
    // SAFETY: it touches no memory.
    unsafe { libc::raise(number) };
}

/// From now on SIGINT and SIGTERM end the process. One that was caught just before `exec` would be forgotten.
pub fn expose_to_stop_signals() {
    for number in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(number, libc::SIG_DFL) };
    }
}

/// While it lives, a thread that crashes only stops, and another can deal with that.
pub(super) struct CrashTraps([libc::sigaction; CRASHES.len()]);

impl CrashTraps {
    pub fn set() -> Self {
        extern "C" fn trap(number: c_int) {
            CRASH.store(number, Ordering::SeqCst);
            loop {
                // SAFETY: it touches no memory, and may be called in a handler.
                unsafe { libc::pause() };
            }
        }
        // SAFETY: all zeroes are a valid action, with an empty mask. The handler does only what a handler may.
        Self(CRASHES.map(|number| unsafe {
            let [mut action, mut before]: [libc::sigaction; 2] = mem::zeroed();
            (action.sa_sigaction, action.sa_flags) =
                (trap as extern "C" fn(c_int) as usize, libc::SA_ONSTACK);
            libc::sigaction(number, &raw const action, &raw mut before);
            before
        }))
    }

    pub fn sprung(&self) -> Option<c_int> {
        Some(CRASH.load(Ordering::SeqCst)).filter(|&number| number != 0)
    }
}

impl Drop for CrashTraps {
    fn drop(&mut self) {
        for (number, before) in CRASHES.into_iter().zip(&self.0) {
            // SAFETY: this is the action that the signal had.
            unsafe { libc::sigaction(number, before, ptr::null_mut()) };
        }
        // A crash that nobody has dealt with must still end the process.
        if self.sprung().is_some() {
            std::process::abort();
        }
    }
}
