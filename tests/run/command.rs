//! `run` behaves like its command: streams, status and signals.

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::Run;
use crate::support::{descendants, eventually, is_alive, names_in, python, ringway};

#[test]
fn streams_and_status_pass() {
    let mut run = Run::start(&[], &["sh", "-c", "cat; echo errors >&2; sleep 600 & exit 7"]);
    run.send("input\n");
    run.child.0.stdin = None;
    assert_eq!(run.finish(), 7);
    assert_eq!((run.output(), run.errors()), ("input\n".into(), "errors\n".into()));
}

#[test]
fn a_reader_that_leaves_ends_the_command() {
    let mut run = Run::with_command(ringway(), |run| _ = run.arg("yes").stdout(Stdio::piped()));
    run.child.0.stdout = None;
    assert_eq!(run.finish(), 128 + libc::SIGPIPE);
}

#[test]
fn flags_shape_the_sandbox() {
    let script = "echo $(uname -n) $A $PASSED [$PRIVATE] >result";
    let workdir = tempfile::tempdir().unwrap();
    let mut run = Run::with_command(ringway(), |run| {
        run.env("PASSED", "yes").env("PRIVATE", "hush").arg("--workdir").arg(workdir.path());
        run.args(["--name", "web", "-e", "A=b=c", "-e", "PASSED", "--", "sh", "-c", script]);
    });
    assert_eq!(run.finish(), 0);
    assert_eq!(fs::read_to_string(workdir.path().join("result")).unwrap(), "web b=c yes []\n");

    let empty = tempfile::tempdir().unwrap();
    assert_eq!(Run::start(&["--rootfs", empty.path().to_str().unwrap()], &["/bin/sh"]).finish(), 127);
}

#[test]
fn a_daemons_secrets_are_hidden() {
    let workdir = tempfile::tempdir().unwrap();
    fs::create_dir(workdir.path().join("ringway")).unwrap();
    for (name, text) in [
        ("ringway/api-key", "hush"),
        ("key", "hush"),
        ("plain", "seen"),
        ("ringway.toml", "api-key-file = 'key'"),
    ] {
        fs::write(workdir.path().join(name), text).unwrap();
    }
    let mut run = Run::with_command(ringway(), |run| {
        run.current_dir(&workdir).env("XDG_STATE_HOME", workdir.path()).env("RINGWAY_CONFIG", "ringway.toml");
        run.args(["cat", "ringway/api-key", "key", "ringway.toml", "plain"]);
    });
    run.finish();
    assert_eq!(run.output(), "seen");
}

#[test]
fn failures_have_their_own_statuses() {
    for (flags, program, status, wanted) in [
        (&[][..], "no-such-program", 127, "no-such-program"),
        (&["--workdir", "/no/such\x1b[2J"], "true", 125, r"/no/such\u{1b}[2J"),
        (&["--vcpus", "2"], "true", 125, "means nothing to the `process` runtime"),
        (&["--json", "--memory", "1G"], "true", 125, r#""code":"invalid_input""#),
        (&["--memory", "1.5G"], "true", 2, "512M or 4G"),
        (&["--runtime", "attach"], "true", 2, "process"),
        (&["--name", "Upper"], "true", 2, "lower-case"),
        (&["-p", "0"], "true", 2, "1 to 65535"),
        (&["-p", "53/sctp"], "true", 2, "`tcp` or `udp`"),
        (&["-e", "=a"], "true", 2, "name is empty"),
    ] {
        let mut run = Run::start(flags, &[program]);
        assert_eq!(run.finish(), status, "{flags:?}");
        assert!(run.errors().contains(wanted) && run.output().is_empty(), "{flags:?}");
    }
}

#[test]
fn a_missing_temporary_folder_is_explained() {
    let mut run = Run::with_command(ringway(), |run| _ = run.env("TMPDIR", "/no/such").arg("true"));
    assert_eq!(run.finish(), 125);
    assert!(run.errors().contains("$TMPDIR") && run.errors().contains("Check the path"));
}

const REPORT_SIGNALS: &str = "
import signal
numbers = signal.valid_signals()
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print('ready')
while (number := signal.sigwait(numbers)) != signal.SIGTERM:
    print(f'<{int(number)}>')
exit(3)";

#[test]
fn signals_reach_the_command() {
    let mut run = Run::start(&[], &python(REPORT_SIGNALS));
    run.wait_for_output("ready");
    for signal in [Signal::INT, Signal::QUIT, Signal::USR1, Signal::USR2, Signal::WINCH] {
        run.signal(signal);
        run.wait_for_output(&format!("<{}>", signal.as_raw()));
    }
    run.signal(Signal::TERM);
    assert_eq!(run.finish(), 3);
}

#[test]
fn a_hangup_passes_unless_it_was_ignored() {
    for (option, wanted) in [("--default-signal=HUP", "ready\n<1>\n"), ("--ignore-signal=HUP", "ready\n")] {
        let mut env = Command::new("env");
        env.arg(option).arg(ringway().get_program());
        let mut run = Run::with_command(env, |run| _ = run.args(python(REPORT_SIGNALS)));
        run.wait_for_output("ready");
        run.signal(Signal::HUP);
        run.wait_for_output(wanted);
        run.signal(Signal::TERM);
        assert_eq!((run.finish(), run.output()), (3, wanted.into()));
    }
}

#[test]
fn death_by_a_signal_is_reported_as_a_shell_does() {
    let mut run = Run::start(&[], &["sh", "-c", "echo ready; exec sleep 600"]);
    run.wait_for_output("ready");
    run.signal(Signal::TERM);
    assert_eq!(run.finish(), 143);

    let mut run = Run::start(&[], &["sh", "-c", "echo ready; exec sleep 600"]);
    run.wait_for_output("ready");
    eventually("the agent has connected", || names_in(&run.folder.path().join("tmp")).is_empty());
    let agent = rustix::process::Pid::from_raw(descendants(run.child.0.id())[0] as i32).unwrap();
    rustix::process::kill_process(agent, Signal::KILL).unwrap();
    assert_eq!(run.finish(), 137);
}

#[test]
fn killing_it_leaves_nothing_behind() {
    let run = Run::start(&[], &["sh", "-c", "sleep 600 & echo ready; wait"]);
    run.wait_for_output("ready");
    eventually("it has no files", || names_in(&run.folder.path().join("tmp")).is_empty());
    let processes = descendants(run.child.0.id());
    assert_eq!(processes.len(), 3);
    run.signal(Signal::KILL);
    eventually("its processes end", || !processes.iter().copied().any(is_alive));
}
