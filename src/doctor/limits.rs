//! Takes what a busy daemon would take of each limit, and gives it back.

use std::fs::File;
use std::sync::RwLock;
use std::thread;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::error::{Code, Context, Result};

const DESCRIPTORS: usize = 4096;
/// Each sandbox has a few.
const THREADS: usize = 256;
/// Each `process` sandbox has one, of this many entries.
const RINGS: usize = 32;
const RING_ENTRIES: u32 = 64;

pub(super) fn open_files() -> Result<String> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).context("raise `ulimit -n`")?;
    let null = File::open("/dev/null").context("open /dev/null")?;
    let held = Vec::from_iter((0..DESCRIPTORS).map_while(|_| null.try_clone().ok()));
    let remedy = "Each connection takes one. Raise `ulimit -Hn`, or LimitNOFILE= in a systemd unit.";
    judge(held.len(), DESCRIPTORS, "descriptors", limit.maximum, remedy)
}

pub(super) fn processes() -> Result<String> {
    let gate = RwLock::new(());
    let started = thread::scope(|scope| {
        let _closed = gate.write();
        let waiter = || thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, || drop(gate.read()));
        (0..THREADS).map_while(|_| waiter().ok()).count()
    });
    let remedy = "Raise `ulimit -u`, the cgroup's pids.max, or TasksMax= in a systemd unit.";
    judge(started, THREADS, "threads", getrlimit(Resource::Nproc).current, remedy)
}

pub(super) fn locked_memory() -> Result<String> {
    let held =
        Vec::from_iter((0..RINGS).map_while(|_| tokio_uring::uring_builder().build(RING_ENTRIES).ok()));
    let remedy = "Each `process` sandbox has one. Raise `ulimit -l`, or LimitMEMLOCK= in a systemd unit.";
    judge(held.len(), RINGS, "rings", getrlimit(Resource::Memlock).current, remedy)
}

fn judge(got: usize, wanted: usize, what: &str, limit: Option<u64>, remedy: &str) -> Result<String> {
    let limit = limit.map_or("unlimited".into(), |limit| limit.to_string());
    if got < wanted {
        return Err(
            Code::Internal.because(format!("only {got} of {wanted} {what} fit (limit: {limit})"), remedy)
        );
    }
    Ok(format!("{wanted} {what} fit (limit: {limit})"))
}
