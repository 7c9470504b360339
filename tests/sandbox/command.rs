//! How the command starts, is signalled and ends.

use std::fs;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::process::Stdio;

use rustix::process::Signal;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use serde_json::json;

use crate::setting::{Running, Setting, for_each_user, outcome};
use crate::support::{Daemon, descendants, dial, eventually, python, send_signal};

#[test]
fn the_exit_code_is_the_shells() {
    let setting = Setting::new();
    setting.prepare("touch work/data");
    for (command, code, complaint) in [
        (&["sh", "-c", "exit 42"][..], 42, ""),
        (&["sh", "-c", "kill -KILL $$"], 137, ""),
        (&["sh", "-c", "(exit 9 &); kill -TERM 1; exec sleep 60"], 143, ""),
        (&["missing"], 127, "cannot run \"missing\": not found"),
        (&["./data"], 126, "cannot run \"./data\": Permission denied"),
    ] {
        let outcome = outcome(&mut setting.run(&[], command));
        assert!(outcome.code == Some(code) && outcome.errors.contains(complaint), "{command:?}: {outcome:?}");
    }
}

#[test]
fn the_command_inherits_no_signal_state_or_descriptor() {
    let setting = Setting::new();
    let untidy = ["sh", "-c", "trap '' USR1 PIPE ALRM; exec \"$0\" \"$@\" 7< /dev/null"];
    let signals =
        outcome(&mut setting.run_under(&untidy, &["grep", "-E", "Sig(Blk|Ign)", "/proc/self/status"]));
    assert_eq!(signals.success(), "SigBlk:\t0000000000000000\nSigIgn:\t0000000000000000\n");
    // The fourth is the listing itself.
    assert_eq!(outcome(&mut setting.run_under(&untidy, &["ls", "/proc/self/fd"])).success(), "0\n1\n2\n3\n");
}

#[test]
fn only_the_agent_has_a_raised_descriptor_limit() {
    let limited = ["sh", "-c", "ulimit -Sn 300; ulimit -Hn 900; exec \"$0\" \"$@\""];
    let limits = ["awk", "/open files/ { print $4, $5 }", "/proc/self/limits", "/proc/1/limits"];
    assert_eq!(outcome(&mut Setting::new().run_under(&limited, &limits)).success(), "300 900\n900 900\n");
}

#[test]
fn the_commands_environment_does_not_apply_to_the_agent() {
    let outcome = outcome(&mut Setting::new().run(&["-e", "LD_PRELOAD=/missing.so"], &["true"]));
    assert_eq!(outcome.errors.matches("/missing.so").count(), 1, "{outcome:?}");
}

#[test]
fn orphans_are_reaped() {
    let script = "
for orphan in $(for _ in $(seq 50); do true & echo $!; done); do
    while [ -e /proc/$orphan ]; do sleep 0.01; done
done
echo all gone";
    assert_eq!(Setting::new().shell(&[], script), "all gone\n");
}

#[test]
fn an_interrupt_reaches_the_whole_job_and_a_termination_only_the_command() {
    let child =
        "trap 'echo > child; exit' INT TERM; echo > started; until [ -e parent ]; do sleep 0.01; done";
    for (signal, child_gets_it) in [(Signal::INT, true), (Signal::TERM, false)] {
        let setting = Setting::new();
        let parent = "
import pathlib, signal, subprocess, sys
for number in signal.SIGINT, signal.SIGTERM:
    signal.signal(number, lambda *_: pathlib.Path('parent').touch())
subprocess.run(['sh', '-c', sys.argv[1]])";
        let mut run = Running(setting.run(&[], &python(parent)).arg(child).spawn().unwrap());
        eventually("the child runs", || setting.path("work/started").exists());
        send_signal(&run.0, signal);
        assert_eq!(run.exit_code(), Some(0));
        assert_eq!(setting.path("work/child").exists(), child_gets_it, "{signal:?}");
    }
}

#[test]
fn a_terminal_is_the_commands_own() {
    let script = "
import fcntl, os, termios
terminal = os.open('/dev/tty', os.O_RDWR)
assert os.tcgetpgrp(terminal) == os.getpgrp() == os.getpid()
assert os.ttyname(0) == '/dev/console'
try:
    fcntl.ioctl(terminal, termios.TIOCSTI, b' ')
except PermissionError:
    raise SystemExit(7)";
    for_each_user(|setting| {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = openpt(flags).unwrap();
        unlockpt(&master).unwrap();
        let terminal = || Stdio::from(ioctl_tiocgptpeer(&master, flags).unwrap());
        let mut run = setting.run(&[], &python(script));
        let mut running =
            Running(run.stdin(terminal()).stdout(terminal()).stderr(terminal()).spawn().unwrap());
        let code = running.exit_code();
        drop(run);
        let mut screen = String::new();
        // The end of a terminal's output is an error.
        let _ = fs::File::from(master).read_to_string(&mut screen);
        assert_eq!(code, Some(7), "{screen}");
    });
}

#[test]
fn leftovers_are_killed_and_the_last_bytes_still_arrive() {
    // As much as the guest's socket will take, which is more than the client will until it reads.
    let script = "
import socket, subprocess
subprocess.Popen(['setsid', 'sleep', '60'])
connection = socket.create_server(('127.0.0.1', 7000)).accept()[0]
connection.recv(1)
connection.settimeout(0.3)
sent = 0
try:
    while sent < 1 << 28:
        sent += connection.send(bytes(1 << 16))
except TimeoutError:
    open('sent', 'w').write(str(sent))";
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "runtime": "process", "command": python(script) }));
    sandbox.wait_for_port(7000);
    let mut client = dial(sandbox.forward(7000));
    client.write_all(b"?").unwrap();
    client.shutdown(Shutdown::Write).unwrap();

    assert_eq!(sandbox.wait_for_exit(), 0);
    eventually("only the agent is left", || descendants(daemon.pid()).len() == 1);
    let received = std::io::copy(&mut client, &mut std::io::sink()).unwrap();
    assert_eq!(received.to_string(), fs::read_to_string(sandbox.workdir().join("sent")).unwrap());
}
