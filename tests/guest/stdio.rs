//! Standard streams that are more than three pipes.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write, pipe};
use std::process::Command;

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{OptionalActions, SpecialCodeIndex, Winsize, tcgetattr, tcsetattr, tcsetwinsize};

use crate::image::run;
use crate::rig::{Patient, Rig, block_on, kernel, null};
use crate::support::eventually;

#[track_caller]
fn expect(reader: &mut impl Read, text: &str) {
    let mut bytes = vec![0; text.len()];
    reader.read_exact(&mut bytes).unwrap();
    assert_eq!(String::from_utf8_lossy(&bytes), text);
}

/// Both outputs are one pipe, as after `2>&1`.
pub fn a_closed_reader_is_sigpipe() {
    let Some(kernel) = kernel("oldest") else { return };
    let (mut rig, (output, writer)) = (Rig::new(), pipe().unwrap());
    let script = "cat; for n in 1 2 3; do echo out; echo error >&2; done; exec yes";
    let descriptors = [null(), writer.try_clone().unwrap().into(), writer.into()];
    let streams = rig.run(&kernel, &["sh", "-c", script], descriptors);
    expect(&mut Patient(output), &("out\nerror\n".repeat(3) + "y\n"));
    assert_eq!(rig.exit_code(), 128 + libc::SIGPIPE);
    block_on(streams.complete()).unwrap();
}

/// Its root has a shell, and nothing else.
pub fn a_lost_guest_cuts_the_output_short() {
    let Some(kernel) = kernel("newest") else { return };
    let (mut rig, (stdin, mut input), (output, stdout)) = (Rig::new(), pipe().unwrap(), pipe().unwrap());
    let copy = "mkdir \"$0\" && cp --parents /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*') \"$0\"";
    run(Command::new("sh").args(["-c", copy]).arg(rig.path("rootfs")));
    rig.rootfs = Some(rig.path("rootfs"));
    let script = "read first </etc/hosts; echo $first /*; read never";
    let streams = rig.run(&kernel, &["/bin/sh", "-c", script], [stdin.into(), stdout.into(), null()]);
    let mut output = BufReader::new(Patient(output));
    let line = output.by_ref().lines().next().unwrap().unwrap();
    assert!(line.starts_with("127.0.0.1 localhost /bin /dev /etc /lib"), "{line}");
    assert!(line.contains("/proc /run /sys /tmp") && !line.contains("/var"), "{line}");

    rig.kill();
    assert!(block_on(streams.complete()).unwrap_err().to_string().contains("the guest was lost"));
    assert_eq!(output.read(&mut [0]).unwrap(), 0);
    eventually("the input is closed", || input.write(b".").is_err());
}

/// Standard error stays a pipe.
pub fn a_terminal_is_real() {
    let Some(kernel) = kernel("newest") else { return };
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = File::from(openpt(flags).unwrap());
    unlockpt(&master).unwrap();
    let slave = ioctl_tiocgptpeer(&master, flags).unwrap();
    let resize =
        |ws_row, ws_col| tcsetwinsize(&master, Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 });
    resize(24, 81).unwrap();
    let mut modes = tcgetattr(&slave).unwrap();
    modes.special_codes[SpecialCodeIndex::VINTR] = b'!';
    tcsetattr(&slave, OptionalActions::Now, &modes).unwrap();

    let script = "tty; stty size </dev/tty; echo apart >&2; read line; echo \"got $line\"; cat
        trap 'stty size; resized=yes' WINCH; echo resize; while [ -z $resized ]; do sleep 0.1; done
        echo interrupt; exec sleep 600";
    let (mut rig, (errors, stderr)) = (Rig::new(), pipe().unwrap());
    let streams = rig.run(&kernel, &["sh", "-c", script], [slave.try_clone().unwrap(), slave, stderr.into()]);
    let (mut screen, mut keyboard) = (Patient(&master), &master);
    expect(&mut screen, "/dev/pts/0\r\n24 81\r\n");
    expect(&mut Patient(&errors), "apart\n");
    keyboard.write_all(b"hello\r").unwrap();
    expect(&mut screen, "hello\r\ngot hello\r\n");
    keyboard.write_all(b"\x04").unwrap();
    expect(&mut screen, "resize\r\n");
    resize(50, 132).unwrap();
    block_on(streams.resize(&rig.guest)).unwrap();
    expect(&mut screen, "50 132\r\ninterrupt\r\n");
    keyboard.write_all(b"!").unwrap();
    assert_eq!(rig.exit_code(), 128 + libc::SIGINT);
    block_on(streams.complete()).unwrap();
    let end = screen.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(end.raw_os_error(), Some(libc::EIO), "the host's slave is closed");
}
