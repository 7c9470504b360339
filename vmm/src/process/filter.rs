//! The seccomp filter: what namespaces do not confine is refused.
//!
//! A call through another architecture's table, such as i386's `socketcall`, whose arguments a filter
//! cannot read, kills the process.

use std::collections::BTreeMap;
use std::io;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// x32 programs share x86-64's architecture tag, and set this bit in the call's number.
const X32: i64 = 0x4000_0000;
/// The one call here that x32 numbers differently.
const X32_IOCTL: i64 = X32 | 514;

const REFUSED_CALLS: [i64; 6] = [
    // A ring opens sockets without passing through any filter.
    libc::SYS_io_uring_setup,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
    // The user's keyrings are inherited.
    libc::SYS_add_key,
    libc::SYS_keyctl,
    libc::SYS_request_key,
];

/// Both type into a terminal, which may be the host's.
const REFUSED_REQUESTS: [u32; 2] = [libc::TIOCSTI as u32, libc::TIOCLINUX as u32];

/// Confines the calling thread and whatever it starts. No socket of `family` can be made after this.
pub(super) fn install(family: i32) -> io::Result<()> {
    for program in programs(family).map_err(io::Error::other)? {
        seccompiler::apply_filter(&program).map_err(io::Error::other)?;
    }
    Ok(())
}

/// One program for each error number.
fn programs(family: i32) -> Result<[BpfProgram; 2], BackendError> {
    let of_family = vec![argument_is(0, family as u32)?];
    let sockets = [libc::SYS_socket, libc::SYS_socketpair].map(|call| (call, of_family.clone()));

    let typing =
        REFUSED_REQUESTS.iter().map(|&request| argument_is(1, request)).collect::<Result<Vec<_>, _>>()?;
    let mut others = Vec::from(REFUSED_CALLS.map(|call| (call, Vec::new())));
    others.extend([libc::SYS_ioctl, X32_IOCTL].map(|call| (call, typing.clone())));

    Ok([refuse(&sockets, libc::EAFNOSUPPORT)?, refuse(&others, libc::EPERM)?])
}

/// Compares the low 32 bits alone, as the kernel does for these arguments.
fn argument_is(index: u8, value: u32) -> Result<SeccompRule, BackendError> {
    SeccompRule::new(vec![SeccompCondition::new(
        index,
        SeccompCmpArgLen::Dword,
        SeccompCmpOp::Eq,
        value.into(),
    )?])
}

fn refuse(calls: &[(i64, Vec<SeccompRule>)], errno: i32) -> Result<BpfProgram, BackendError> {
    let both_numbers =
        calls.iter().flat_map(|(call, rules)| [(*call, rules.clone()), (call | X32, rules.clone())]);
    let (rules, architecture) = (BTreeMap::from_iter(both_numbers), std::env::consts::ARCH.try_into()?);
    SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(errno as u32), architecture)?
        .try_into()
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use libc::{SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_KILL_PROCESS};
    use rustix::io::Errno;
    use rustix::net::{AddressFamily, SocketFlags, SocketType, socket, socketpair};

    use super::*;

    const X86_64: u32 = 0xc000_003e;
    const I386: u32 = 0x4000_0003;
    const VSOCK: u64 = libc::AF_VSOCK as u64;

    /// The verdict of the real programs on a call, worked out without making it.
    fn verdict(architecture: u32, call: i64, arguments: [u64; 2]) -> u32 {
        let mut data = vec![call as u32, architecture, 0, 0];
        data.extend(arguments.iter().flat_map(|argument| [*argument as u32, (argument >> 32) as u32]));
        let verdicts = programs(libc::AF_VSOCK).unwrap().map(|program| interpret(&program, &data));
        verdicts.into_iter().min_by_key(|verdict| *verdict as i32).unwrap()
    }

    fn interpret(program: &BpfProgram, data: &[u32]) -> u32 {
        let (mut next, mut accumulator) = (0, 0);
        loop {
            let step = &program[next];
            next += 1;
            match u32::from(step.code) {
                code if code == libc::BPF_LD | libc::BPF_W | libc::BPF_ABS => {
                    accumulator = data[step.k as usize / 4]
                }
                code if code == libc::BPF_JMP | libc::BPF_JA => next += step.k as usize,
                code if code == libc::BPF_JMP | libc::BPF_JEQ => {
                    next += usize::from(if accumulator == step.k { step.jt } else { step.jf });
                }
                libc::BPF_RET => return step.k,
                code => panic!("unknown instruction {code:#x}"),
            }
        }
    }

    #[test]
    fn vsock_is_refused_by_every_route() {
        for call in
            [libc::SYS_socket, libc::SYS_socketpair, X32 | libc::SYS_socket, X32 | libc::SYS_socketpair]
        {
            for family in [VSOCK, VSOCK | 1 << 32, VSOCK | u64::MAX << 32] {
                assert_eq!(verdict(X86_64, call, [family, 1]), SECCOMP_RET_ERRNO | libc::EAFNOSUPPORT as u32);
            }
        }
        for call in [libc::SYS_io_uring_setup, X32 | libc::SYS_io_uring_setup] {
            assert_eq!(verdict(X86_64, call, [8, 0]), SECCOMP_RET_ERRNO | libc::EPERM as u32);
        }
        let (socketcall, socket) = (102, 359);
        assert_eq!(verdict(I386, socketcall, [1, 0]), SECCOMP_RET_KILL_PROCESS);
        assert_eq!(verdict(I386, socket, [VSOCK, 1]), SECCOMP_RET_KILL_PROCESS);
    }

    #[test]
    fn typing_into_a_terminal_is_refused() {
        for call in [libc::SYS_ioctl, X32_IOCTL] {
            for request in REFUSED_REQUESTS.map(u64::from).into_iter().flat_map(|low| [low, low | 1 << 32]) {
                assert_eq!(verdict(X86_64, call, [0, request]), SECCOMP_RET_ERRNO | libc::EPERM as u32);
            }
        }
    }

    #[test]
    fn ordinary_calls_pass() {
        assert_eq!(verdict(X86_64, libc::SYS_socket, [libc::AF_INET6 as u64, VSOCK]), SECCOMP_RET_ALLOW);
        assert_eq!(verdict(X86_64, libc::SYS_ioctl, [0, libc::TIOCGWINSZ]), SECCOMP_RET_ALLOW);
        assert_eq!(verdict(X86_64, libc::SYS_read, [VSOCK, libc::TIOCSTI]), SECCOMP_RET_ALLOW);
    }

    /// A harmless family stands in for vsock, which tests open only inside a virtual machine.
    #[test]
    fn the_kernel_enforces_the_programs() {
        let confined = std::thread::spawn(|| {
            install(libc::AF_UNIX).unwrap();
            assert_eq!(socket(AddressFamily::UNIX, SocketType::STREAM, None).err(), Some(Errno::AFNOSUPPORT));
            let pair = socketpair(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None);
            assert_eq!(pair.err(), Some(Errno::AFNOSUPPORT));
            socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
        });
        confined.join().unwrap();
    }
}
