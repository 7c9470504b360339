//! Making a ring, and saying what to do when that is refused.

use std::{fs, io};

use io_uring::IoUring;

/// Rings count against the user's locked memory, often 8 MiB, so they are no larger than they need be.
#[derive(Clone, Copy, Debug)]
pub enum RingSize {
    /// 12 KiB. Every `process` sandbox has one.
    Small,
    /// 52 KiB.
    Large,
}

#[derive(Debug, thiserror::Error)]
#[error("{cause} {remedy}")]
pub struct SetupError {
    pub cause: String,
    pub remedy: &'static str,
}

pub(super) fn make_ring(size: RingSize) -> Result<IoUring, SetupError> {
    let (submissions, completions) = match size {
        RingSize::Small => (64, 256),
        RingSize::Large => (256, 2048),
    };
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_taskrun_flag()
        .setup_submit_all()
        .setup_cqsize(completions)
        .build(submissions)
        .map_err(|error| explain(&error, &Restrictions::read()))
}

#[derive(Default)]
struct Restrictions {
    sysctl: bool,
    seccomp: bool,
}

impl Restrictions {
    fn read() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        Self {
            sysctl: matches!(read("/proc/sys/kernel/io_uring_disabled").trim(), "1" | "2"),
            seccomp: read("/proc/thread-self/status").lines().any(|line| line == "Seccomp:\t2"),
        }
    }
}

fn explain(error: &io::Error, restrictions: &Restrictions) -> SetupError {
    let (cause, remedy) = match error.raw_os_error().unwrap_or(0) {
        libc::EPERM if restrictions.sysctl => (
            "the sysctl kernel.io_uring_disabled forbids it",
            "Run `sudo sysctl kernel.io_uring_disabled=0`, or set it to 1 and join kernel.io_uring_group.",
        ),
        libc::EPERM | libc::ENOSYS | libc::EACCES if restrictions.seccomp => (
            "a seccomp filter forbids it, as the default profile of most containers does",
            "Allow io_uring_setup, io_uring_enter and io_uring_register in the profile, or start the \
             container with `--security-opt seccomp=unconfined`.",
        ),
        libc::EPERM | libc::EACCES => (
            "a security module such as AppArmor or SELinux forbids it",
            "Allow io_uring in the policy that confines ringway.",
        ),
        libc::ENOSYS | libc::EINVAL => {
            ("this kernel lacks it or is too old", "Use Linux 6.1 or later, built with CONFIG_IO_URING.")
        }
        libc::ENOMEM => (
            "this user's rings have reached the locked-memory limit",
            "Use fewer cores or sandboxes, or raise it with `ulimit -l` or with LimitMEMLOCK= in a systemd unit.",
        ),
        libc::EMFILE | libc::ENFILE => (
            "no descriptor is free",
            "Raise the limit with `ulimit -n`, or with LimitNOFILE= in a systemd unit.",
        ),
        _ => ("the kernel refused it", "Look for the reason in the kernel's log."),
    };
    SetupError { cause: format!("Ringway needs io_uring, but {cause}: {error}."), remedy }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_refusal_names_its_own_cause_and_cure() {
        for (errno, sysctl, seccomp, cause, remedy) in [
            (libc::EPERM, true, true, "io_uring_disabled", "sysctl"),
            (libc::EPERM, false, true, "seccomp", "io_uring_setup"),
            (libc::ENOSYS, false, true, "seccomp", "io_uring_setup"),
            (libc::EACCES, false, false, "AppArmor", "policy"),
            (libc::EINVAL, false, true, "too old", "6.1"),
            (libc::ENOMEM, false, false, "locked-memory", "ulimit -l"),
        ] {
            let error = explain(&io::Error::from_raw_os_error(errno), &Restrictions { sysctl, seccomp });
            assert!(error.cause.contains(cause) && error.remedy.contains(remedy), "{error}");
        }
    }
}
