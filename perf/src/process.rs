//! The processes that a lane starts.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal};
use rustix::thread::CpuSet;

use crate::deadline::retry;
use crate::os;

const GRACE: Duration = Duration::from_secs(5);

/// A child that ends when this value is dropped. Its output is kept for error messages.
pub struct Process {
    child: Child,
    name: String,
    log: File,
    /// Leads the child's process group, and kills it when its input closes: on a drop, or on our death.
    keeper: Child,
}

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let log = tempfile::tempfile()?;
        os::end_with_parent(command);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
        // The kernel's signal on a parent's death misses a child that is stopped, forks or changes its user.
        let mut keeper = Command::new("/bin/sh");
        keeper.args(["-c", "trap '' HUP; read -r _; kill -KILL 0"]).stdin(Stdio::piped());
        // In a group of its own, the child misses a Ctrl-C and is stopped in order instead.
        keeper.process_group(0).stdout(Stdio::null()).stderr(Stdio::null());
        let mut keeper = keeper.spawn().context("starting a shell")?;
        let child = command.process_group(keeper.id().cast_signed()).spawn();
        let child = child.inspect_err(|_| drop(keeper.wait())).with_context(|| format!("starting {name}"))?;
        Ok(Self { child, name, log, keeper })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        // A child that has ended shows in its lane's next measurement.
        let _ = rustix::process::kill_process(Pid::from_child(&self.child), signal);
    }

    /// Binds a child that has one thread to `cpu`.
    pub fn pin(&self, cpu: usize) -> Result<()> {
        let mut cpus = CpuSet::new();
        cpus.set(cpu);
        Ok(rustix::thread::sched_setaffinity(Some(Pid::from_child(&self.child)), &cpus)?)
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn output(&self) -> String {
        // Opening the file anew leaves the offset that the child writes at alone.
        let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&self.log));
        String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
    }

    /// The end of the child's output, introduced by its name.
    pub fn last_words(&self) -> String {
        let log = self.output();
        let lines: Vec<_> = log.lines().collect();
        format!("{} wrote {:?}", self.name, &lines[lines.len().saturating_sub(10)..])
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The id of a child that was reaped may be another's by now.
        if self.is_running() {
            self.signal(Signal::TERM);
            self.signal(Signal::CONT);
        }
        let asked = Instant::now();
        while self.is_running() && asked.elapsed() < GRACE {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        // Waiting closes its input first.
        let _ = self.keeper.wait();
    }
}

/// `root` and its descendants, less each process that `exclude` picks and everything below that one.
pub fn family(root: u32, exclude: impl Fn(u32) -> bool) -> Result<Vec<u32>> {
    let parents: Vec<(u32, u32)> = fs::read_dir("/proc")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter_map(|pid| Some((pid, parent_of(pid)?)))
        .collect();
    let mut members = vec![root];
    let mut next = 0;
    while let Some(&member) = members.get(next) {
        let children = parents.iter().filter(|&&(pid, parent)| parent == member && !exclude(pid));
        members.extend(children.map(|&(pid, _)| pid));
        next += 1;
    }
    Ok(members)
}

/// The CPU time of `root` and its descendants. That of the reaped ones is known only to a clock tick.
pub fn family_cpu_time(root: u32) -> Result<Duration> {
    retry(|| {
        let reaped = reaped_cpu_time(root)?;
        let living: Duration = family(root, |_| false)?.into_iter().flat_map(os::cpu_time).sum();
        // One that was reaped meanwhile may be in neither sum.
        ensure!(reaped == reaped_cpu_time(root)?, "the children of process {root} keep ending");
        Ok(living + reaped)
    })
}

fn reaped_cpu_time(pid: u32) -> Result<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // `cutime` and `cstime` are fields 16 and 17. The name, field 2, may hold anything.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks = fields.skip(13).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
    Ok(Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second()))
}

fn parent_of(pid: u32) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse().ok()
}

/// A loopback address that nothing listens on, for a child to bind.
pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}
