//! The system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// From `asm-generic/fcntl.h`. The `libc` crate lacks it.
const F_SETSIG: c_int = 10;

/// Has the kernel kill this process, even after `execve`, when the other end of `socket` closes or writes.
///
/// `PR_SET_PDEATHSIG` would not do: it follows the spawning thread, not its process.
pub(super) fn die_with_peer(socket: impl AsFd) -> io::Result<()> {
    let process = rustix::process::getpid().as_raw_nonzero().get();
    for (command, argument) in [
        (libc::F_SETFD, 0),
        (libc::F_SETOWN, process),
        (F_SETSIG, libc::SIGKILL),
        (libc::F_SETFL, libc::O_ASYNC),
    ] {
        // SAFETY: the descriptor is open, and each of these commands takes an integer and touches no memory.
        if unsafe { libc::fcntl(socket.as_fd().as_raw_fd(), command, argument) } < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    // No signal comes for a peer that has left already.
    match poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&Timespec::default()))? {
        0 => Ok(()),
        _ => Err(io::ErrorKind::BrokenPipe.into()),
    }
}
