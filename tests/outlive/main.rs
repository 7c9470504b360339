//! Sandboxes outlive `ringway serve`. The virtual machines' tests have the same of theirs.

mod attach;
mod process;
mod resident;
#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use self::support::{eventually, is_alive};

fn kill(pid: u32) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL).unwrap();
}

#[track_caller]
fn assert_end(processes: &[u32]) {
    assert!(!processes.is_empty());
    eventually("its processes end", || !processes.iter().copied().any(is_alive));
}

/// A process that polls wakes far more often, and one that spins never sleeps.
#[track_caller]
fn assert_comes_to_rest(pid: u32) {
    let activity = || {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        threads.fold([0; 2], |[nanoseconds, slices], thread| {
            let text = fs::read_to_string(thread.path().join("schedstat")).unwrap();
            let numbers = Vec::from_iter(text.split_whitespace().map(|it| it.parse::<u64>().unwrap()));
            [nanoseconds + numbers[0], slices + numbers[2]]
        })
    };
    eventually("it rests", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(1));
        let after = activity();
        after[0] - before[0] < 5_000_000 && after[1] - before[1] < 10
    });
}
