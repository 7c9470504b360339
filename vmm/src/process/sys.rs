//! The system calls that have no safe wrapper.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, ptr};

use rustix::io::fcntl_dupfd_cloexec;
use rustix::mount::MountAttrFlags;
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, configure_capability_in_ambient_set};

use super::error::{Context, Error};
use super::forbidden::Stage;

/// The sandbox's end of the lifeline follows its standard streams.
const LIFELINE: RawFd = 3;

const STACK_BYTES: usize = 128 << 10;

/// With a network namespace too, unless the host's is shared.
const NAMESPACES: c_int =
    libc::CLONE_NEWUSER | libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWIPC | libc::CLONE_NEWUTS;

/// What the set-up needs. They hold inside the new user namespace only.
const SETUP_CAPABILITIES: CapabilitySet = CapabilitySet::SYS_ADMIN
    .union(CapabilitySet::NET_ADMIN)
    .union(CapabilitySet::NET_BIND_SERVICE)
    .union(CapabilitySet::NET_RAW)
    .union(CapabilitySet::DAC_READ_SEARCH)
    .union(CapabilitySet::SETPCAP)
    .union(CapabilitySet::SYS_CHROOT)
    .union(CapabilitySet::SYS_RESOURCE);

/// Which namespaces a new process has to itself.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Namespaces {
    All,
    AllButNetwork,
    None,
}

/// Shared by [`launch`] and its child, which run in one address space and never at once.
struct Launch {
    name: &'static CStr,
    namespaces: Namespaces,
    /// All above [`LIFELINE`], so that placing one never overwrites another.
    descriptors: Vec<OwnedFd>,
    failure: Option<(Stage, &'static str, io::Error)>,
}

/// Runs the current executable as PID 1 of any new `namespaces`, and returns its pidfd.
///
/// It gets `name` as its only argument, no environment, `descriptors` as 0 to 3, a session of its own,
/// and every signal blocked. As with `vfork`, nothing is copied, so the data plane's threads take no
/// copy-on-write faults.
pub(super) fn launch(
    name: &'static CStr,
    namespaces: Namespaces,
    descriptors: [OwnedFd; 4],
) -> Result<OwnedFd, Error> {
    let raised = descriptors.into_iter().map(|descriptor| fcntl_dupfd_cloexec(descriptor, LIFELINE + 1));
    let descriptors = raised.collect::<Result<_, _>>().context("duplicate the sandbox's descriptors")?;
    let mut launch = Launch { name, namespaces, descriptors, failure: None };
    let mut stack = Box::<[u128]>::new_uninit_slice(STACK_BYTES / size_of::<u128>());
    let (namespaces, stage, action) = match namespaces {
        Namespaces::All => (NAMESPACES | libc::CLONE_NEWNET, Stage::Create, "make the sandbox's namespaces"),
        Namespaces::AllButNetwork => (NAMESPACES, Stage::Create, "make the sandbox's namespaces"),
        Namespaces::None => (0, Stage::Other, "start a process"),
    };
    let flags = namespaces | libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_PIDFD | libc::SIGCHLD;
    let mut pidfd: RawFd = -1;
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());

    // SAFETY: each signal set is written before it is read. The child has an aligned stack of its own,
    // and CLONE_VFORK suspends this thread until the child has executed or exited, so `stack` and `launch`
    // outlive its use of them. With signals blocked, none of our handlers runs in it. On success the
    // kernel has stored a new descriptor in `pidfd`.
    let cloned = unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let top = stack.as_mut_ptr_range().end.cast();
        let cloned = match libc::clone(child, top, flags, (&raw mut launch).cast(), &raw mut pidfd) {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(OwnedFd::from_raw_fd(pidfd)),
        };
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut());
        cloned
    };
    let pidfd = cloned.context_at(stage, action)?;
    match launch.failure {
        None => Ok(pidfd),
        Some((stage, action, error)) => {
            let _ = super::reap(&pidfd);
            Err(Error::failed(stage, action, error))
        }
    }
}

/// Shares the memory of a multi-threaded process, so it must not allocate, lock or panic.
extern "C" fn child(launch: *mut c_void) -> c_int {
    // SAFETY: `launch` passes its own `Launch`, and is suspended while we use it.
    let launch = unsafe { &mut *launch.cast::<Launch>() };
    launch.failure = Some(if let Err(error) = detach(&launch.descriptors) {
        (Stage::Other, "pass the sandbox its descriptors", error)
    } else if launch.namespaces != Namespaces::None
        && let Err(error) = keep_capabilities()
    {
        (Stage::UseCapabilities, "keep the namespace's capabilities", error)
    } else {
        let (arguments, environment) = ([launch.name.as_ptr(), ptr::null()], [ptr::null()]);
        // SAFETY: both arrays end in a null pointer, and the strings in a zero byte.
        unsafe { libc::execve(c"/proc/self/exe".as_ptr(), arguments.as_ptr(), environment.as_ptr()) };
        (Stage::Other, "run /proc/self/exe", io::Error::last_os_error())
    });
    1
}

/// Leaves the host's session, and every descriptor but these.
fn detach(descriptors: &[OwnedFd]) -> io::Result<()> {
    rustix::process::setsid()?;
    for (target, source) in (0..).zip(descriptors) {
        // SAFETY: this changes only the child's own copy of the descriptor table.
        check(unsafe { libc::dup2(source.as_raw_fd(), target) }.into())?;
    }
    // SAFETY: likewise, and the child uses none of the closed descriptors again.
    check(unsafe { libc::syscall(libc::SYS_close_range, LIFELINE + 1, u32::MAX, 0) })
}

/// Only ambient capabilities survive `execve` for a user other than root.
fn keep_capabilities() -> io::Result<()> {
    let sets = CapabilitySets { inheritable: SETUP_CAPABILITIES, ..capabilities(None)? };
    rustix::thread::set_capabilities(None, sets)?;
    for capability in SETUP_CAPABILITIES.iter() {
        configure_capability_in_ambient_set(capability, true)?;
    }
    Ok(())
}

/// Undoes what [`launch`] did to the calling thread's signals.
pub(super) fn unblock_signals() {
    let mut none = MaybeUninit::uninit();
    // SAFETY: the set is written before it is read.
    unsafe {
        libc::sigemptyset(none.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, none.as_ptr(), ptr::null_mut());
    }
}

/// Takes the lifeline that [`launch`] passed to this process.
pub(super) fn take_lifeline() -> io::Result<OwnedFd> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    if TAKEN.swap(true, Ordering::Relaxed) {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    // SAFETY: `fcntl` proves that the descriptor is open. It was inherited, so nothing else in this
    // process owns it, and `TAKEN` lets it be claimed once.
    unsafe {
        check(libc::fcntl(LIFELINE, libc::F_SETFD, libc::FD_CLOEXEC).into())?;
        Ok(OwnedFd::from_raw_fd(LIFELINE))
    }
}

/// Sets `flags` on the mount whose root is `mount`, and on every mount below it.
pub(super) fn restrict_mounts(mount: impl AsFd, flags: MountAttrFlags) -> io::Result<()> {
    let attributes =
        libc::mount_attr { attr_set: flags.bits().into(), attr_clr: 0, propagation: 0, userns_fd: 0 };
    // SAFETY: the kernel only reads the path and `attributes`, whose size we pass.
    check(unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            mount.as_fd().as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH | libc::AT_RECURSIVE,
            &raw const attributes,
            size_of_val(&attributes),
        )
    })
}

fn check(result: libc::c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
