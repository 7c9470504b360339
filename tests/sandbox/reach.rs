//! What else the host has: devices, sockets, pipes, terminals, and the daemon itself. The tests make each of them.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::path::Path;
use std::process::Stdio;

use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, ptsname, unlockpt};

use crate::served::Served;
use crate::setting::{PRELUDE, Running, Setting, for_each_user, outcome};
use crate::support::{cannot_run, python};

const CONNECT: &str = "connect = lambda path: refused(socket.socket(socket.AF_UNIX).connect, path)\n";

fn open_to_all(path: &Path) {
    fs::set_permissions(path, Permissions::from_mode(0o777)).unwrap();
}

fn listen(path: &Path) -> UnixListener {
    let listener = UnixListener::bind(path).unwrap();
    open_to_all(path);
    listener
}

/// Both ends of a new terminal.
fn terminal() -> (File, File) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = openpt(flags).unwrap();
    unlockpt(&master).unwrap();
    let slave = ioctl_tiocgptpeer(&master, flags).unwrap();
    (master.into(), slave.into())
}

#[test]
fn a_device_node_opens_nowhere_but_in_its_own_dev() {
    for_each_user(|setting| {
        setting.prepare("mkdir disk");
        // Another name for /dev/null.
        for path in ["disk/node", "work/node"].map(|path| setting.path(path)) {
            if mknodat(CWD, &path, FileType::CharacterDevice, Mode::empty(), makedev(1, 3)).is_err() {
                return cannot_run("only root can make a device node");
            }
            open_to_all(&path);
        }
        let script = "print(refused(open, '../disk/node'), refused(open, 'node'), refused(os.mknod, 'new', 0o20666, 0x103))";
        assert_eq!(setting.python(script), "EACCES EACCES EPERM\n");
    });
}

#[test]
fn the_hosts_sockets_are_in_reach_only_in_the_workdir() {
    for_each_user(|setting| {
        setting.prepare("mkdir 'a service'");
        let name = setting.path("abstract").display().to_string();
        let _abstract = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        let _listeners = ["a service/stream", "work/shared"].map(|path| listen(&setting.path(path)));
        let _datagrams = UnixDatagram::bind(setting.path("a service/datagrams")).unwrap();
        open_to_all(&setting.path("a service/datagrams"));
        let script = format!(
            "{CONNECT}own = socket.socket(socket.AF_UNIX); own.bind('/run/own'); own.listen()
sent = refused(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto, b'', '../a service/datagrams')
print(connect('../a service/stream'), sent, connect('\\0{name}'), connect('shared'), connect('/run/own'))"
        );
        assert_eq!(setting.python(&script), "ECONNREFUSED ECONNREFUSED ECONNREFUSED allowed allowed\n");
    });
}

/// The host is a namespace with a `/run` and a network of its own, so the socket is one that it has not seen bound.
#[test]
fn a_socket_in_run_or_mounted_from_elsewhere_is_out_of_reach() {
    for_each_user(|setting| {
        setting.prepare("mkdir service mounted; touch mounted/socket");
        let _listener = listen(&setting.path("service/socket"));
        let host = "
mount -t tmpfs run /run; mkdir /run/service; mount --bind ../service /run/service
mount --bind ../service/socket ../mounted/socket; test -S /run/service/socket; exec \"$0\" \"$@\"";
        let paths =
            "'/run/service/socket', '/var/run/service/socket', '../mounted/socket', '../service/socket'";
        let script = format!("{PRELUDE}{CONNECT}print(*map(connect, [{paths}]))");
        let mut run = setting.run_under(&["unshare", "-Urmn", "sh", "-ec", host], &python(&script));
        assert_eq!(outcome(&mut run).success(), "ENOENT ENOENT ECONNREFUSED ECONNREFUSED\n");
    });
}

#[test]
fn neither_a_named_pipe_nor_the_inputs_file_can_be_written_to() {
    for_each_user(|setting| {
        setting.prepare("mkdir service; mkfifo service/pipe work/pipe; echo kept > service/input");
        let script = format!(
            "{PRELUDE}version = libc.syscall({}, None, 0, 1)
print(version >= 3, *(refused(os.open, path, os.O_RDWR) for path in ['../service/pipe', '/dev/stdin', 'pipe', '/dev/stdout']))
print(refused(os.truncate, '/dev/stdin', 0), open('/dev/stdin').read(), end='')
os.makedirs('/tmp/a/b'), os.rename('/tmp/a/b', '/tmp/b'), os.makedirs('a/b'), os.rename('a/b', 'b')",
            libc::SYS_landlock_create_ruleset
        );
        let input = File::open(setting.path("service/input")).unwrap();
        let output = setting.path("service/output");
        setting.prepare("touch service/output");
        let mut run = setting.run(&[], &python(&script));
        run.stdin(input).stdout(File::options().write(true).open(output).unwrap());
        assert_eq!(Running(run.spawn().unwrap()).exit_code(), Some(0));
        match setting.read("service/output") {
            output if output.starts_with("False") => {
                cannot_run("this kernel's Landlock is off, or older than 6.2")
            }
            output => assert_eq!(output, "True EACCES EACCES allowed allowed\nEACCES kept\n"),
        }
    });
}

#[test]
fn nothing_is_typed_into_the_users_terminal() {
    for_each_user(|setting| {
        let (mut master, slave) = terminal();
        let name = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let script = format!(
            "{PRELUDE}import fcntl, termios
streams = [0, 1, 2, os.open('/dev/tty', os.O_RDWR), os.open('/dev/console', os.O_RDWR)]
assert {} not in [os.fstat(stream).st_rdev for stream in streams] and not os.path.exists('{name}')
for request in termios.TIOCSTI, termios.TIOCLINUX:
    assert {{refused(fcntl.ioctl, stream, request, b'\\n') for stream in streams}} == {{'EPERM'}}",
            rustix::fs::fstat(&slave).unwrap().st_rdev
        );
        let mut run = setting.run_under(&["setsid", "--ctty"], &python(&script));
        let [input, output, errors] = [(); 3].map(|()| Stdio::from(slave.try_clone().unwrap()));
        let code = Running(run.stdin(input).stdout(output).stderr(errors).spawn().unwrap()).exit_code();
        drop((run, slave));
        let mut screen = String::new();
        // The end of a terminal's output is an error. Whatever was typed would have been echoed.
        let _ = master.read_to_string(&mut screen);
        assert_eq!((code, &*screen), (Some(0), ""));
    });
}

/// Starts a daemon with a terminal, a secret in a variable, one in a keyring, and one in a descriptor that stays open.
fn careless_daemon<'a>(setting: &'a Setting, terminal: File) -> Served<'a> {
    let (keyctl, add_key) = (libc::SYS_keyctl, libc::SYS_add_key);
    let wrapper = format!(
        "{PRELUDE}import sys
assert libc.syscall({keyctl}, {}, None) > 0 and libc.syscall({add_key}, b'user', b'hush', b'hush', ctypes.c_long(4), {}) > 0
os.dup2(os.memfd_create('hush'), 90), os.dup2(os.open('/', os.O_RDONLY), 91), os.close(os.open('/dev/tty', os.O_RDWR))
os.execv(sys.argv[1], sys.argv[1:])",
        libc::KEYCTL_JOIN_SESSION_KEYRING,
        libc::KEY_SPEC_SESSION_KEYRING
    );
    let mut ringway = setting.ringway(&[&["setsid", "--ctty"], &python(&wrapper)[..]].concat());
    Served::start(setting, ringway.stdin(terminal).env("RINGWAY_DOMAIN", "hush.test").env("TOKEN", "hush"))
}

#[test]
fn the_daemon_and_what_it_was_given_are_out_of_reach() {
    for_each_user(|setting| {
        let (_master, slave) = terminal();
        let daemon = careless_daemon(setting, slave);
        let (pid, port) = (daemon.process.0.id(), daemon.api.address().port());
        let (keyctl, request_key) = (libc::SYS_keyctl, libc::SYS_request_key);
        let script = format!(
            "
print('descriptors', sorted(os.listdir('/proc/self/fd')), refused(os.readlink, '/proc/1/fd/0'))
print('variables', [name for name in os.environ if 'hush' in os.environ[name]], refused(open, '/proc/1/environ') != 'allowed' or not open('/proc/1/environ').read())
print('keys', refused(libc.syscall, {keyctl}, 0, -3, 0), refused(libc.syscall, {request_key}, b'user', b'hush', None, 0), repr(open('/proc/keys').read()))
print('terminal', refused(open, '/dev/tty'), os.listdir('/dev/pts'), any(map(os.isatty, range(3))))
print('signals', refused(os.kill, {pid}, 0), refused(os.pidfd_open, {pid}), os.getsid(0) == os.getpgrp() == os.getpid())
print('api', *(refused(socket.create_connection, (host, {port})) for host in ['127.0.0.1', '::1', 'host.sand']))"
        );
        // The fourth descriptor is the listing itself.
        let wanted = "descriptors ['0', '1', '2', '3'] EACCES\nvariables [] True\nkeys EPERM EPERM ''\n\
                      terminal ENXIO ['ptmx'] False\nsignals ESRCH ESRCH True\napi ECONNREFUSED ECONNREFUSED ECONNREFUSED\n";
        assert_eq!(daemon.python("work", &script), wanted);
    });
}
