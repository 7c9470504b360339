//! The file server's seccomp filter: the calls that it needs, and no other.
//!
//! A guest that took the server over still could not make or connect a socket, start a program, change an
//! owner or an extended attribute, or leave a set-id file or a device node.

use std::collections::BTreeMap;
use std::io;

use libc::*;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

const FILES: &[i64] = &[
    SYS_close,
    SYS_fallocate,
    SYS_fchdir,
    SYS_fdatasync,
    SYS_fstatfs,
    SYS_fsync,
    SYS_ftruncate,
    SYS_getdents64,
    SYS_inotify_add_watch,
    SYS_inotify_init1,
    SYS_inotify_rm_watch,
    SYS_linkat,
    SYS_lseek,
    SYS_mkdirat,
    SYS_pread64,
    SYS_preadv,
    SYS_pwrite64,
    SYS_pwritev,
    SYS_pwritev2,
    SYS_readlinkat,
    SYS_statx,
    SYS_symlinkat,
    SYS_unlinkat,
    SYS_utimensat,
];

const DEVICE: &[i64] = &[
    SYS_accept4,
    SYS_epoll_create1,
    SYS_epoll_ctl,
    SYS_epoll_pwait,
    #[cfg(target_arch = "x86_64")]
    SYS_epoll_wait,
    SYS_eventfd2,
    SYS_read,
    SYS_recvmsg,
    SYS_sendmsg,
    SYS_sendto,
    SYS_shutdown,
    SYS_write,
];

/// What the standard library and the C library use for memory, threads and time.
const RUNTIME: &[i64] = &[
    SYS_brk,
    SYS_clock_gettime,
    SYS_exit,
    SYS_exit_group,
    SYS_futex,
    SYS_getegid,
    SYS_geteuid,
    SYS_getpid,
    SYS_getrandom,
    SYS_gettid,
    SYS_madvise,
    SYS_mremap,
    SYS_munmap,
    SYS_restart_syscall,
    SYS_rseq,
    SYS_rt_sigaction,
    SYS_rt_sigprocmask,
    SYS_rt_sigreturn,
    SYS_sched_getaffinity,
    SYS_sched_yield,
    SYS_set_robust_list,
    SYS_sigaltstack,
];

const SET_ID: u32 = S_ISUID | S_ISGID;
const ALL: u32 = u32::MAX;

/// Each allows a call if, of the argument with this index, these bits have this value.
const GUARDED: &[(i64, u8, u32, u32)] = &[
    (SYS_clone, 0, CLONE_THREAD as u32, CLONE_THREAD as u32),
    (SYS_fchmodat, 2, SET_ID, 0),
    (SYS_fcntl, 1, ALL, F_DUPFD_CLOEXEC as u32),
    (SYS_fcntl, 1, ALL, F_GETFD as u32),
    (SYS_ioctl, 1, ALL, FIONBIO as u32),
    (SYS_mknodat, 2, S_IFMT | SET_ID, S_IFIFO),
    (SYS_mknodat, 2, S_IFMT | SET_ID, S_IFREG),
    (SYS_mknodat, 2, S_IFMT | SET_ID, S_IFSOCK),
    (SYS_mmap, 2, PROT_EXEC as u32, 0),
    (SYS_mprotect, 2, PROT_EXEC as u32, 0),
    (SYS_openat, 3, SET_ID, 0),
    (SYS_prctl, 0, ALL, PR_SET_NAME as u32),
    (SYS_renameat2, 4, RENAME_WHITEOUT, 0),
];

/// Confines the calling thread and whatever it starts.
pub(super) fn install() -> io::Result<()> {
    seccompiler::apply_filter(&program().map_err(io::Error::other)?).map_err(io::Error::other)
}

fn program() -> Result<BpfProgram, BackendError> {
    let mut rules =
        BTreeMap::from_iter([FILES, DEVICE, RUNTIME].concat().into_iter().map(|call| (call, vec![])));
    for &(call, index, bits, value) in GUARDED {
        let test = SeccompCmpOp::MaskedEq(bits.into());
        let condition = SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value.into())?;
        rules.entry(call).or_default().push(SeccompRule::new(vec![condition])?);
    }
    // On this error the C library falls back from `clone3`, whose flags a filter cannot read, to `clone`.
    let refusal = SeccompAction::Errno(ENOSYS as u32);
    SeccompFilter::new(rules, refusal, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?.try_into()
}

#[cfg(test)]
mod tests {
    use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags, XattrFlags};
    use rustix::io::Errno;
    use rustix::net::{AddressFamily, SocketType, socket};

    #[test]
    fn the_kernel_refuses_what_the_server_never_asks() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = std::fs::File::open(scratch.path()).unwrap();
        let confined = std::thread::spawn(move || {
            super::install().unwrap();
            let (plain, set_id) = (Mode::from(0o755), Mode::from(0o4755));
            let file = fs::openat(&folder, "file", OFlags::CREATE, plain).unwrap();
            let refusals = [
                fs::openat(&folder, "other", OFlags::CREATE, set_id).map(drop),
                fs::chmodat(&folder, "file", set_id, AtFlags::empty()),
                fs::mknodat(&folder, "other", FileType::RegularFile, set_id, 0),
                fs::mknodat(&folder, "other", FileType::CharacterDevice, plain, 0),
                fs::renameat_with(&folder, "file", &folder, "other", RenameFlags::WHITEOUT),
                fs::fchown(&file, None, None),
                fs::fsetxattr(&file, "user.note", b"", XattrFlags::empty()),
                socket(AddressFamily::UNIX, SocketType::STREAM, None).map(drop),
            ];
            assert_eq!(refusals, [Err(Errno::NOSYS); 8]);
            assert!(std::process::Command::new("/bin/true").spawn().is_err());
            std::thread::spawn(|| ()).join().unwrap();
        });
        confined.join().unwrap();
    }
}
