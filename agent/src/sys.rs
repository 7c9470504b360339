//! The supervisor's system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::{io, ptr};

use rustix::process::{Pid, Resource, Rlimit, Signal, ioctl_tiocsctty, setrlimit, setsid};

/// Linux numbers its signals from 1 to this.
pub(crate) const LAST_SIGNAL: c_int = 64;

/// Signals that are read from a descriptor instead of being delivered.
pub(crate) struct Signals(OwnedFd);

impl Signals {
    /// Blocks `signals` in this thread, and so in the threads that it goes on to start.
    pub fn capture(signals: &[Signal]) -> io::Result<Self> {
        let set = set_of(signals);
        // SAFETY: both calls only read `set`, and `signalfd` returns a new descriptor.
        let captured = unsafe {
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
            let descriptor = libc::signalfd(-1, &set, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK);
            check(descriptor.into())?;
            OwnedFd::from_raw_fd(descriptor)
        };
        // Were SIGCHLD inherited as ignored, the kernel would discard the command's status.
        restore_default(libc::SIGCHLD);
        Ok(Self(captured))
    }

    /// The number of a signal that has arrived.
    pub fn take(&self) -> Option<c_int> {
        let mut record = [0; size_of::<libc::signalfd_siginfo>()];
        rustix::io::read(&self.0, &mut record).ok()?;
        record.first_chunk().copied().map(c_int::from_ne_bytes)
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Makes `command` start in a session of its own, with nothing of the agent's signal state or descriptors.
/// With `terminal`, the session is controlled by its standard input.
pub(crate) fn start_afresh(command: &mut std::process::Command, terminal: bool, descriptor_limit: Rlimit) {
    let nothing = set_of(&[]);
    let prepare = move || {
        setsid()?;
        if terminal {
            ioctl_tiocsctty(rustix::stdio::stdin())?;
        }
        setrlimit(Resource::Nofile, descriptor_limit)?;
        (1..=LAST_SIGNAL).for_each(restore_default);
        // SAFETY: the first call only reads `nothing`. The second closes no descriptor before `execve`.
        unsafe {
            libc::pthread_sigmask(libc::SIG_SETMASK, &nothing, ptr::null_mut());
            check(libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC))
        }
    };
    // SAFETY: `prepare` only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.pre_exec(prepare) };
}

/// Sends any signal, the real-time ones too, which `rustix` has no safe name for.
pub(crate) fn kill(process: Pid, number: c_int) -> io::Result<()> {
    // SAFETY: no memory is involved, and a `Pid` is positive, so it names one process.
    check(unsafe { libc::kill(process.as_raw_pid(), number) }.into())
}

fn set_of(signals: &[Signal]) -> libc::sigset_t {
    let mut set = MaybeUninit::zeroed();
    // SAFETY: zeros are a valid set, and both functions write only within it.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for signal in signals {
            libc::sigaddset(set.as_mut_ptr(), signal.as_raw());
        }
        set.assume_init()
    }
}

/// A raw call, since glibc refuses to touch the two signals that its own `posix_spawn` leaves ignored.
/// It fails, harmlessly, for SIGKILL and SIGSTOP.
fn restore_default(number: c_int) {
    let default = [0_u64; 4];
    // SAFETY: the kernel reads a `struct sigaction` of at most this size, in which zeros mean SIG_DFL.
    unsafe { libc::syscall(libc::SYS_rt_sigaction, number, default.as_ptr(), 0_usize, size_of::<u64>()) };
}

fn check(result: c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
