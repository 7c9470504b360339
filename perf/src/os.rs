//! Process facilities that the standard library lacks.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, Signal};
use rustix::thread::{CpuSet, UnshareFlags};

/// The CPU time, user and system, of all threads that a process has or had.
pub fn cpu_time(pid: u32) -> io::Result<Duration> {
    let mut clock = 0;
    // SAFETY: rustix does not wrap this call. It writes one clock id to a local.
    let error = unsafe { libc::clock_getcpuclockid(pid.cast_signed(), &mut clock) };
    if error != 0 {
        return Err(io::Error::from_raw_os_error(error));
    }
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: rustix takes no clock of another process. The call writes one timespec to a local.
    if unsafe { libc::clock_gettime(clock, &mut time) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// Has the kernel end the child if this process dies without running its destructors.
pub fn end_with_parent(command: &mut Command) {
    let request = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: the setting must be made in the child. The closure makes one system call, and neither
    // allocates nor locks.
    unsafe { command.pre_exec(request) };
}

/// Moves this process, which must have one thread, to a network of its own that is set up like a sandbox's.
pub fn enter_own_network() -> io::Result<()> {
    let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
    let flags =
        if user.is_root() { UnshareFlags::NEWNET } else { UnshareFlags::NEWNET | UnshareFlags::NEWUSER };
    // SAFETY: only unsharing the descriptor table is unsafe, and that is not asked for.
    unsafe { rustix::thread::unshare_unsafe(flags) }?;
    if !user.is_root() {
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/uid_map", format!("{0} {0} 1", user.as_raw()))?;
        std::fs::write("/proc/self/gid_map", format!("{0} {0} 1", group.as_raw()))?;
    }
    ringway_agent::bring_up_loopback()
}

pub fn raise_descriptor_limit() -> io::Result<()> {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    Ok(rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

/// Fails, with the remedy, unless each process may hold `connections` beside its other descriptors.
pub fn need_descriptors(connections: usize) -> anyhow::Result<()> {
    let needed = connections as u64 + 512;
    let limit = rustix::process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    anyhow::ensure!(
        limit >= needed,
        "this load needs {needed} descriptors, and the hard limit is {limit}: \
         raise it (ulimit -Hn), or shrink the load with --scale or --connections"
    );
    Ok(())
}

/// The resident memory of some processes, in KiB. A page that several map is divided among them.
pub fn proportional_memory(processes: &[u32]) -> anyhow::Result<f64> {
    let of_process = |pid| {
        let path = format!("/proc/{pid}/smaps_rollup");
        let text = std::fs::read_to_string(&path).with_context(|| format!("reading {path}"))?;
        let size = text.lines().find_map(|line| line.strip_prefix("Pss:")?.strip_suffix("kB"));
        Ok(size.with_context(|| format!("{path} has no Pss"))?.trim().parse::<f64>()?)
    };
    processes.iter().map(of_process).sum()
}

/// The CPU time of the thread of a process that is called `name`.
pub fn thread_time(pid: u32, name: &str) -> anyhow::Result<Duration> {
    for task in std::fs::read_dir(format!("/proc/{pid}/task"))? {
        let task = task?.path();
        if std::fs::read_to_string(task.join("comm")).is_ok_and(|found| found.trim_end() == name) {
            let times = std::fs::read_to_string(task.join("schedstat")).context("reading schedstat")?;
            return Ok(Duration::from_nanos(times.split(' ').next().unwrap_or_default().parse()?));
        }
    }
    anyhow::bail!("process {pid} has no thread {name}")
}

pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    let allowed = rustix::thread::sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// The machine's CPU time so far, in ticks.
pub struct MachineTime {
    total: u64,
    /// What the host of a virtual machine gave to others while we wanted it.
    stolen: u64,
}

impl MachineTime {
    pub fn read() -> io::Result<Self> {
        let text = std::fs::read_to_string("/proc/stat")?;
        // The first line is `cpu` and then the times, of which the eighth is the stolen one.
        let times: Vec<u64> =
            text.split_whitespace().skip(1).take(8).map_while(|it| it.parse().ok()).collect();
        Ok(Self { total: times.iter().sum(), stolen: times.get(7).copied().unwrap_or(0) })
    }

    pub fn stolen_percent_since(&self, start: &Self) -> f64 {
        100.0 * self.stolen.saturating_sub(start.stolen) as f64
            / self.total.saturating_sub(start.total).max(1) as f64
    }
}
