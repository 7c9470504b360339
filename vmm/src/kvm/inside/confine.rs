//! What is left to a VMM that its guest has taken over: its own machine, its backends and its console.
//!
//! It cannot open a file, make a socket, start or signal a process, or map code.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use kvm_bindings::{KVMIO, kvm_ioeventfd, kvm_irq_routing, kvm_irqfd};
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, CapabilitySets};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};
use vmm_sys_util::ioctl::{_IOC_NONE, _IOC_WRITE, ioctl_expr};

const CALLS: [i64; 16] = [
    // The console and the eventfds.
    libc::SYS_read,
    libc::SYS_write,
    // The backends and the lifeline.
    libc::SYS_sendmsg,
    libc::SYS_recvmsg,
    libc::SYS_sendto,
    libc::SYS_shutdown,
    libc::SYS_ppoll,
    // Locks and deadlines.
    libc::SYS_futex,
    libc::SYS_sched_yield,
    libc::SYS_clock_gettime,
    libc::SYS_restart_syscall,
    // The heap.
    libc::SYS_brk,
    libc::SYS_mremap,
    libc::SYS_munmap,
    // The end.
    libc::SYS_rt_sigreturn,
    libc::SYS_exit_group,
];

const KVM_RUN: u64 = ioctl_expr(_IOC_NONE, KVMIO, 0x80, 0);
const KVM_SET_GSI_ROUTING: u64 = ioctl_expr(_IOC_WRITE, KVMIO, 0x6a, size_of::<kvm_irq_routing>() as u32);
const KVM_IRQFD: u64 = ioctl_expr(_IOC_WRITE, KVMIO, 0x76, size_of::<kvm_irqfd>() as u32);
const KVM_IOEVENTFD: u64 = ioctl_expr(_IOC_WRITE, KVMIO, 0x79, size_of::<kvm_ioeventfd>() as u32);

/// Call this before starting a thread, as each has capabilities of its own.
pub fn drop_capabilities() -> io::Result<()> {
    let none = CapabilitySet::empty();
    let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
    Ok(rustix::thread::set_capabilities(None, sets)?)
}

/// Confines every thread. Any call that is not on the list kills the process.
pub fn this_process() -> io::Result<()> {
    // Standard input was the initramfs, which may be all that keeps it in memory.
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    rustix::process::chdir("/")?;
    // A dump would be as large as the guest.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    seccompiler::apply_filter_all_threads(&program().map_err(io::Error::other)?).map_err(io::Error::other)
}

fn program() -> Result<BpfProgram, BackendError> {
    let rule = |argument, comparison, value| {
        SeccompRule::new(vec![SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value)?])
    };
    let requests = [KVM_RUN, KVM_SET_GSI_ROUTING, KVM_IRQFD, KVM_IOEVENTFD];
    let requests = requests.into_iter().map(|request| rule(1, SeccompCmpOp::Eq, request));
    let mut rules = BTreeMap::from(CALLS.map(|call| (call, Vec::new())));
    rules.insert(libc::SYS_ioctl, requests.collect::<Result<_, _>>()?);
    rules.insert(libc::SYS_mmap, vec![rule(2, SeccompCmpOp::MaskedEq(libc::PROT_EXEC as u64), 0)?]);
    SeccompFilter::new(rules, SeccompAction::KillProcess, SeccompAction::Allow, TargetArch::x86_64)?
        .try_into()
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use super::*;

    const ATTEMPT: &str = "RINGWAY_TEST_ATTEMPT";

    /// The test runs itself again for each attempt.
    #[test]
    fn a_call_that_is_not_listed_kills_the_process() {
        if let Ok(attempt) = std::env::var(ATTEMPT) {
            // The harness's main thread is confined too, so it must be past its own calls, and waiting for this one.
            let waiting = format!("{} ", libc::SYS_futex);
            while !std::fs::read_to_string("/proc/self/syscall").unwrap().starts_with(&waiting) {
                std::thread::yield_now();
            }
            this_process().unwrap();
            match attempt.as_str() {
                "open" => drop(File::open("/dev/null")),
                "socket" => drop(std::os::unix::net::UnixStream::pair()),
                "ioctl" => drop(rustix::io::ioctl_fionread(rustix::stdio::stdin())),
                _ => drop(std::hint::black_box(vec![1u8; 1 << 20])),
            }
            super::super::sys::exit(7);
        }
        let name = std::thread::current().name().unwrap().to_owned();
        let outcomes = ["open", "socket", "ioctl", "allocate"].map(|attempt| {
            let mut again = Command::new("/proc/self/exe");
            let status = again.args(["--exact", &name]).env(ATTEMPT, attempt).output().unwrap().status;
            status.signal().or(status.code())
        });
        assert_eq!(outcomes, [libc::SIGSYS, libc::SIGSYS, libc::SIGSYS, 7].map(Some));
    }
}
