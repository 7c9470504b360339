//! `run` on a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::Command;

use rustix::process::Signal;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};

use crate::Run;
use crate::support::{eventually, python, ringway};

/// The user's terminal.
struct Screen {
    master: File,
    slave: OwnedFd,
    shown: Vec<u8>,
}

impl Screen {
    fn new() -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = openpt(flags).unwrap();
        unlockpt(&master).unwrap();
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        let slave = ioctl_tiocgptpeer(&master, flags).unwrap();
        let screen = Self { master: master.into(), slave, shown: Vec::new() };
        screen.resize(30, 100);
        screen
    }

    /// Starts `run` in a session that this terminal controls. `shell` is a script that calls it as `"$@"`.
    fn start(&self, shell: &str, arguments: &[&str]) -> Run {
        let mut session = Command::new("setsid");
        session.args(["--ctty", "sh", "-c", shell, "sh"]).arg(ringway().get_program());
        let end = || self.slave.try_clone().unwrap();
        Run::with_command(session, |run| _ = run.args(arguments).stdin(end()).stdout(end()).stderr(end()))
    }

    fn resize(&self, ws_row: u16, ws_col: u16) {
        tcsetwinsize(&self.master, Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
    }

    fn press(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    fn wait_for(&mut self, text: &str) {
        eventually(&format!("the terminal shows {text:?}"), || {
            // It ends in `WouldBlock`.
            let _ = self.master.read_to_end(&mut self.shown);
            String::from_utf8_lossy(&self.shown).contains(text)
        });
    }

    fn modes(&self) -> String {
        format!("{:?}", tcgetattr(&self.slave).unwrap())
    }

    fn is_raw(&self) -> bool {
        !tcgetattr(&self.slave).unwrap().local_modes.contains(LocalModes::ICANON)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the terminal showed {:?}", String::from_utf8_lossy(&self.shown));
        }
    }
}

const DIRECTLY: &str = r#"exec "$@""#;

#[test]
fn the_command_has_a_terminal_of_its_own() {
    let script = "
import os, signal, socket
def show_size(*_):
    os.write(1, b'size %d %d\\n' % tuple(os.get_terminal_size()))
signal.signal(signal.SIGWINCH, show_size)
signal.signal(signal.SIGINT, lambda *_: (os.write(1, b'last words\\n'), os._exit(9)))
listener = socket.create_server(('127.0.0.1', 0))
os.write(1, b'device %d\\n' % os.fstat(0).st_rdev)
show_size()
for line in open('/dev/tty'):
    os.write(1, line.upper().encode())";
    let mut screen = Screen::new();
    let modes = screen.modes();
    let mut run = screen.start(DIRECTLY, &python(script));
    screen.wait_for("size 100 30\r\n");
    screen.wait_for(" is at 127.0.0.1:");
    assert!(screen.is_raw());
    screen.press("typo\x7fed\r");
    screen.wait_for("TYPED\r\n");
    screen.resize(50, 120);
    screen.wait_for("size 120 50\r\n");

    screen.press("\x03");
    assert_eq!(run.finish(), 9);
    screen.wait_for("last words\r\n");
    assert_eq!(screen.modes(), modes);
    let shown = String::from_utf8_lossy(&screen.shown);
    assert_eq!(shown.matches('\n').count(), shown.matches("\r\n").count());
    assert!(!shown.contains(&format!("device {}\r", rustix::fs::fstat(&screen.slave).unwrap().st_rdev)));
}

#[test]
fn the_modes_come_back_after_a_failure_or_a_signal() {
    let mut screen = Screen::new();
    let modes = screen.modes();
    assert_eq!(screen.start(DIRECTLY, &["--workdir", "/no/such", "true"]).finish(), 125);
    screen.wait_for("/no/such");
    assert_eq!(screen.modes(), modes);

    let mut run = screen.start(DIRECTLY, &["sh", "-c", "stty -echo; echo ready; exec sleep 600"]);
    screen.wait_for("ready");
    run.signal(Signal::TERM);
    assert_eq!((run.finish(), screen.modes()), (143, modes));
}

#[test]
fn in_a_pipeline_the_terminal_is_not_made_raw() {
    let mut screen = Screen::new();
    let mut run = screen.start(r#""$@" | tr a-z A-Z"#, &["sh", "-c", "echo ready >&2; cat"]);
    screen.wait_for("ready\r\n");
    assert!(!screen.is_raw());
    screen.press("typed\r\x04");
    assert_eq!(run.finish(), 0);
    screen.wait_for("TYPED");
    assert_eq!(screen.shown, b"ready\r\ntyped\r\nTYPED\r\n");
}

#[test]
fn a_background_job_runs_and_leaves_the_keyboard_alone() {
    let mut screen = Screen::new();
    let shell = r#"set -m; "$@" & read line; echo "the shell read $line"; kill $!; wait $!"#;
    let mut run = screen.start(shell, &["sh", "-c", "echo ready; exec cat"]);
    screen.wait_for("ready\r\n");
    assert!(!screen.is_raw());
    screen.press("typed\r");
    screen.wait_for("the shell read typed");
    assert_eq!(run.finish(), 143);
}

#[test]
fn ctrl_d_ends_a_line_or_the_input_any_number_of_times() {
    let mut screen = Screen::new();
    let script = "echo ready >&2; cat; echo first >&2; cat; echo second >&2";
    let mut run = screen.start(r#""$@" > typed"#, &["sh", "-c", script]);
    screen.wait_for("ready");
    screen.press("no newline\x04\x04");
    screen.wait_for("first");
    screen.press(", more\r\x04");
    assert_eq!(run.finish(), 0);
    assert_eq!(std::fs::read(run.folder.path().join("work/typed")).unwrap(), b"no newline, more\n");
}

#[test]
fn a_job_moves_to_the_background_and_back() {
    let mut screen = Screen::new();
    let shell = r#"set -m; "$@" > /dev/null; bg; echo moved; read line; jobs > jobs; cat jobs; fg"#;
    let mut run = screen.start(shell, &["sh", "-c", r#"echo ready >&2; read line; echo "got $line" >&2"#]);
    screen.wait_for("ready");
    screen.press("\x1a");
    screen.wait_for("moved");
    screen.press("for the shell\r");
    screen.wait_for("Running");
    screen.press("for the command\r");
    screen.wait_for("got for the command");
    assert_eq!(run.finish(), 0);
}
