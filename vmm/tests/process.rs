//! The life of a `process` sandbox, with this program as its first process.
//!
//! In place of an agent it greets the vhost-user socket, once for each line on its standard input.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::ExitCode;

use libtest_mimic::{Arguments, Trial};
use ringway_vmm::process::{self, Error, Process, Spec};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fd::{AsFd, AsRawFd};
use tempfile::TempDir;

const TESTS: [(&str, fn()); 5] = [
    ("only_the_first_process_reaches_a_replaced_socket", only_the_first_process_reaches_a_replaced_socket),
    ("a_sandbox_outlives_the_thread_that_made_it", a_sandbox_outlives_the_thread_that_made_it),
    ("kill_ends_every_process", kill_ends_every_process),
    ("dropping_leaves_no_zombie", dropping_leaves_no_zombie),
    ("the_agents_failure_reaches_the_caller", the_agents_failure_reaches_the_caller),
];

fn main() -> ExitCode {
    if process::is_guest() {
        return first_process().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let trials = TESTS.map(|(name, test)| {
        Trial::test(name, move || {
            test();
            Ok(())
        })
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit_code()
}

fn first_process() -> Option<()> {
    let (guest, handshake) = process::enter(|| Ok(()))?;
    let fails = guest.command[0] == "fail";
    handshake.finish(if fails { Err(Error::host("no ring", "Allow rings.")) } else { Ok(()) })?;
    let mut command = std::process::Command::new(&guest.command[0]);
    command.args(&guest.command[1..]).env("ROUTE", &guest.vhost_user_socket).spawn().ok()?;
    for _ in io::stdin().lines() {
        UnixStream::connect(&guest.vhost_user_socket).ok()?.write_all(b"hello").ok()?;
    }
    Some(())
}

struct Sandbox {
    process: Process,
    input: PipeWriter,
    output: BufReader<PipeReader>,
    socket: PathBuf,
    _workdir: TempDir,
}

/// The socket's folder is hidden, inside the workdir.
fn start(command: &[&str]) -> Result<Sandbox, Error> {
    let workdir = TempDir::new().unwrap();
    let state = workdir.path().join("state");
    fs::create_dir(&state).unwrap();
    File::create(state.join("socket")).unwrap();
    let ((far_input, input), (output, far_output)) = (io::pipe().unwrap(), io::pipe().unwrap());
    let process = process::spawn(Spec {
        hostname: "box".into(),
        command: command.iter().map(Into::into).collect(),
        env: Vec::new(),
        workdir: workdir.path().into(),
        rootfs: None,
        hidden: vec![state.clone()],
        vhost_user_socket: state.join("socket"),
        stdio: [far_input.into(), far_output.try_clone().unwrap().into(), far_output.into()],
        terminal: false,
        host_network: false,
    })?;
    Ok(Sandbox {
        process,
        input,
        output: BufReader::new(output),
        socket: state.join("socket"),
        _workdir: workdir,
    })
}

impl Sandbox {
    fn line(&mut self) -> String {
        if self.output.buffer().is_empty() {
            wait_until_readable(self.output.get_ref());
        }
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line
    }

    /// Listens afresh, as a restarted proxy does, and expects a greeting.
    fn assert_connects(&mut self) {
        fs::remove_file(&self.socket).unwrap();
        let listener = UnixListener::bind(&self.socket).unwrap();
        self.input.write_all(b"\n").unwrap();
        wait_until_readable(&listener);
        let mut greeting = [0; 5];
        listener.accept().unwrap().0.read_exact(&mut greeting).unwrap();
        assert_eq!(&greeting, b"hello");
    }
}

#[track_caller]
fn wait_until_readable(source: impl AsFd) {
    let patience = Timespec { tv_sec: 30, tv_nsec: 0 };
    assert_eq!(poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&patience)), Ok(1), "timed out");
}

fn only_the_first_process_reaches_a_replaced_socket() {
    let script =
        "for path in state/socket $ROUTE /proc/1${ROUTE#/proc/self}; do [ -e $path ] && echo $path; done";
    let mut sandbox = start(&["/bin/sh", "-c", &format!("{script}; echo that is all")]).unwrap();
    assert_eq!(sandbox.line(), "that is all\n");
    for _ in 0..3 {
        sandbox.assert_connects();
    }
}

fn a_sandbox_outlives_the_thread_that_made_it() {
    std::thread::spawn(|| start(&["/bin/true"])).join().unwrap().unwrap().assert_connects();
}

fn kill_ends_every_process() {
    let mut sandbox = start(&["/bin/sh", "-c", "setsid sleep 60 & echo started; exec sleep 60"]).unwrap();
    assert_eq!(sandbox.line(), "started\n");
    sandbox.process.kill();
    wait_until_readable(sandbox.process.pidfd());
    assert_eq!(sandbox.line(), "", "every writer of the pipe is gone");
    sandbox.process.kill();
}

fn dropping_leaves_no_zombie() {
    let sandbox = start(&["/bin/sleep", "60"]).unwrap();
    let pidfd = sandbox.process.pidfd().try_clone_to_owned().unwrap();
    let is_reaped = || {
        fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))
            .unwrap()
            .contains("\nPid:\t-1\n")
    };
    assert!(!is_reaped());
    drop(sandbox);
    assert!(is_reaped());
}

fn the_agents_failure_reaches_the_caller() {
    let error = start(&["fail"]).err().unwrap();
    assert_eq!(
        (&*error.cause(), &*error.remedy(), error.is_callers_fault()),
        ("no ring", "Allow rings.", false)
    );
}
