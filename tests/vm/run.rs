//! `ringway run --runtime qemu`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};
use serde_json::Value;

use crate::rig::{Host, SLOW, child_named, kill};
use crate::support::{
    Client, MIRROR_SERVER, Reaped, descendants, eventually, is_alive, names_in, python, ringway, send_signal,
    wait_for_within,
};

/// With files for output, a workdir that has a comma, and a `TMPDIR` of its own.
fn prepare(host: &Host, mut command: Command) -> Command {
    let (workdir, temporary) = (host.make_folder("work,dir"), host.make_folder("tmp"));
    host.equip(command.current_dir(workdir).env("TMPDIR", temporary));
    command.stdout(File::create(host.path("out")).unwrap()).stderr(File::create(host.path("err")).unwrap());
    command.args(["run", "--runtime", "qemu", "--memory", "384M"]);
    command
}

fn read(host: &Host, name: &str) -> String {
    fs::read_to_string(host.path(name)).unwrap()
}

#[track_caller]
fn finish(host: &Host, run: &mut Reaped) -> Option<i32> {
    let processes = descendants(run.0.id());
    let status = wait_for_within(SLOW, "it ends", || run.0.try_wait().unwrap());
    eventually("its processes end", || !processes.iter().copied().any(is_alive));
    assert_eq!(names_in(&host.path("tmp")), [""; 0]);
    status.code()
}

#[test]
fn streams_ports_signals_and_the_status_pass_without_privileges() {
    let Some(mut host) = Host::new("newest") else { return };
    let script = format!(
        "import signal, sys\nopen('/dev/stdout', 'w').write(sys.stdin.read().upper() + '\\n')\n\
         open('made', 'w').write('here')\n\
         signal.signal(signal.SIGTERM, lambda *_: (print('x' * 999999), sys.exit(7))){MIRROR_SERVER}"
    );
    let command = host.unprivileged();
    let mut command = prepare(&host, command);
    let mut run =
        Reaped(command.args(["--json", "--"]).args(python(&script)).stdin(Stdio::piped()).spawn().unwrap());
    run.0.stdin.take().unwrap().write_all(b"input").unwrap();
    let events = wait_for_within(SLOW, "the port is reported", || {
        let errors = read(&host, "err");
        assert_eq!(run.0.try_wait().unwrap(), None, "{errors}");
        let events = errors.lines().map(|line| serde_json::from_str::<Value>(line).expect(line));
        (errors.contains("listening") && errors.ends_with('\n')).then(|| Vec::from_iter(events))
    });
    assert_eq!(Vec::from_iter(events.iter().map(|it| &it["event"])), ["runtime", "booting", "listening"]);
    assert_eq!(events[1]["memory_mib"], 384);

    let forward = Client::new(events[2]["host"].as_str().unwrap().parse().unwrap());
    assert_eq!(forward.get("/raw").json(200)["path"], "/raw");
    let name = events[2]["url"].as_str().unwrap().trim_start_matches("http://").trim_end_matches('/');
    let gateway = Client::new(([127, 0, 0, 1], name.rsplit_once(':').unwrap().1.parse().unwrap()).into());
    assert_eq!(gateway.with_header("Host", name).get("/preview").json(200)["path"], "/preview");

    send_signal(&run.0, Signal::TERM);
    assert_eq!(finish(&host, &mut run), Some(7));
    assert!(read(&host, "out") == format!("INPUT\n{}\n", "x".repeat(999_999)));
    assert_eq!(read(&host, "work,dir/made"), "here");
}

#[test]
fn the_terminal_passes_until_the_machine_is_reset() {
    let Some(host) = Host::new("oldest") else { return };
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = File::from(openpt(flags).unwrap());
    unlockpt(&master).and_then(|()| rustix::io::ioctl_fionbio(&master, true)).unwrap();
    let slave = ioctl_tiocgptpeer(&master, flags).unwrap();
    let resize =
        |ws_row| tcsetwinsize(&master, Winsize { ws_row, ws_col: 90, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
    let is_raw = || !tcgetattr(&slave).unwrap().local_modes.contains(LocalModes::ICANON);
    let mut shown = Vec::new();
    let mut wait_for = |text: &str| {
        wait_for_within(SLOW, &format!("the terminal shows {text:?}"), || {
            // It ends in `WouldBlock`.
            let _ = (&master).read_to_end(&mut shown);
            String::from_utf8_lossy(&shown).contains(text).then_some(())
        });
    };

    resize(30);
    host.add_options("-S");
    let script =
        "trap 'stty size' WINCH; trap 'echo interrupted' INT; stty size; while :; do read -r _; done";
    let mut session = Command::new("setsid");
    session.arg("--ctty").arg(ringway().get_program());
    let (mut command, end) = (prepare(&host, session), || slave.try_clone().unwrap());
    command.args(["--", "sh", "-c", script]).stdin(end()).stdout(end()).stderr(end());
    let mut run = Reaped(command.spawn().unwrap());
    wait_for("ringway: booting Linux");
    child_named(run.0.id(), "ringway-qemu");
    assert!(!is_raw(), "Ctrl-C could not stop the boot");
    host.execute("cont");
    wait_for("30 90");
    eventually("the terminal is raw", is_raw);
    resize(40);
    wait_for("40 90");
    (&master).write_all(b"\x03").unwrap();
    wait_for("interrupted");

    host.execute("system_reset");
    wait_for("powered off or rebooted");
    assert_eq!((finish(&host, &mut run), is_raw()), (Some(125), false));
}

#[test]
fn a_boot_that_is_cut_short_leaves_nothing() {
    let Some(host) = Host::new("oldest") else { return };
    host.add_options("-S");
    let start = || {
        let run = Reaped(prepare(&host, ringway()).args(["--", "true"]).spawn().unwrap());
        let qemu = child_named(run.0.id(), "ringway-qemu");
        eventually("the sockets are gone", || names_in(&host.path("tmp")).is_empty());
        (run, qemu)
    };
    for (signal, code) in [(Signal::INT, Some(130)), (Signal::TERM, Some(143)), (Signal::KILL, None)] {
        let (mut run, _) = start();
        let processes = descendants(run.0.id());
        send_signal(&run.0, signal);
        assert_eq!(finish(&host, &mut run), code);
        eventually("the machine ends", || !processes.iter().copied().any(is_alive));
    }
    let (mut run, qemu) = start();
    kill(qemu);
    assert_eq!(finish(&host, &mut run), Some(125));
    assert!(read(&host, "err").contains("the boot failed: QEMU ended (signal: 9"));
}
