//! The command finds what it would in a `process` sandbox.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write, pipe};
use std::pin::pin;
use std::task::{Context, Waker};
use std::thread;
use std::time::SystemTime;

use rustix::process::{Resource, getegid, geteuid, getrlimit};

use crate::rig::{Patient, Rig, block_on, kernel, null};

/// Many times what all the buffers on the way can hold.
const INPUT_BYTES: u32 = 8 << 20;

pub fn runs_on_the_newest_kernel() {
    runs_on("newest");
}

pub fn runs_on_the_oldest_kernel() {
    runs_on("oldest");
}

fn now_ms() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis()
}

fn runs_on(version: &str) {
    let Some(kernel) = kernel(version) else { return };
    let ((stdin, mut input), (output, stdout), (errors, stderr)) =
        (pipe().unwrap(), pipe().unwrap(), pipe().unwrap());
    let data = Vec::from_iter((0..INPUT_BYTES).map(|n| (n.wrapping_mul(0x9e37_79b9) >> 24) as u8));
    let sent = data.clone();
    let writer = thread::spawn(move || input.write_all(&sent).unwrap());

    let (mut rig, started_ms) = (Rig::new(), now_ms());
    let descriptors = [stdin.into(), stdout.into(), stderr.into()];
    let streams = rig.run(&kernel, &["sh", "-c", include_str!("script.sh")], descriptors);
    let mut output = BufReader::new(Patient(output));
    let mut line = || output.by_ref().lines().next().unwrap().unwrap();

    let time_ms = line().strip_prefix("time ").unwrap().parse().unwrap();
    assert!((started_ms..now_ms() + 250).contains(&time_ms), "{time_ms} is not between {started_ms} and now");
    let limit = crate::DESCRIPTOR_LIMIT;
    assert!(getrlimit(Resource::Nofile).current > Some(limit), "the proxy has raised this program's limit");
    for fact in [
        &format!("release {}", kernel.release()),
        &format!("identity {} {} box", geteuid().as_raw(), getegid().as_raw()),
        &format!("workdir {}", rig.workdir.display()),
        "environment PATH=/usr/bin:/bin,WORDS=a \"b\"_c,",
        &format!("descriptors 0 1 2 3 {limit} 1048576"),
        "backlog 65535",
        "entropy 256",
        "names ::1 localhost 127.0.0.1 box",
        "writable /tmp /run /dev/shm .",
        "init ringway-init",
        "orphan reaped",
        "waiting for a signal",
    ] {
        assert_eq!(line(), fact);
    }
    let counters = block_on(rig.guest.counters()).unwrap();
    assert_eq!((counters.open, counters.undelivered, counters.opened_total), (0, 0, 0));
    assert!(!writer.is_finished(), "input that nobody reads is taken without bound");

    block_on(rig.guest.signal(libc::SIGUSR1)).unwrap();
    let mut echoed = vec![0; data.len()];
    output.read_exact(&mut echoed).unwrap();
    assert!(echoed == data);

    assert_eq!(rig.exit_code(), 7);
    assert_eq!(fs::read(rig.workdir.join("mapped")).unwrap(), b"dirty");
    assert!(fs::read(rig.workdir.join("copy")).unwrap() == data);

    // More than a pipe holds, and unread until after the exit.
    assert!(pin!(streams.complete()).poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let mut last = Vec::new();
    Patient(errors).read_to_end(&mut last).unwrap();
    assert!(last == data[..100_000], "{}", String::from_utf8_lossy(&last[..last.len().min(300)]));
    assert_eq!(io::read_to_string(output).unwrap(), "");
    block_on(streams.complete()).unwrap();
}

/// Its root is an empty folder, and its standard error a file.
pub fn that_is_missing_gives_127() {
    let Some(kernel) = kernel("newest") else { return };
    let mut rig = Rig::new();
    rig.rootfs = Some(rig.path("rootfs"));
    fs::create_dir(rig.path("rootfs")).unwrap();
    let log = File::create(rig.path("log")).unwrap();
    let streams = rig.run(&kernel, &["missing"], [null(), null(), log.into()]);
    assert_eq!(rig.exit_code(), 127);
    block_on(streams.complete()).unwrap();
    let complaint = fs::read_to_string(rig.path("log")).unwrap();
    assert_eq!(complaint, "ringway: cannot run \"missing\": not found in the guest's PATH\n");
}
