//! The namespaces, and the privileges that the command lacks.

use std::fs;
use std::net::TcpListener;

use crate::setting::{Running, Setting, for_each_user};
use crate::support::{descendants, eventually, is_alive};

#[test]
fn every_namespace_is_its_own() {
    for_each_user(|setting| {
        for kind in ["user", "mnt", "net", "pid", "ipc", "uts"] {
            let path = format!("/proc/self/ns/{kind}");
            let inside = setting.shell(&[], &format!("readlink {path}"));
            assert!(inside.starts_with(kind) && inside.trim() != fs::read_link(path).unwrap().as_os_str());
        }
        let seen = setting.shell(&["--name", "box"], "id -u; uname -n; cat /proc/1/comm; getent hosts box");
        let seen = Vec::from_iter(seen.split_whitespace());
        assert_eq!(seen, [&setting.user.to_string(), "box", "ringway-sandbox", "127.0.0.1", "box"]);
        assert_eq!(setting.python("print(sum(name.isdigit() for name in os.listdir('/proc')))"), "2\n");
    });
}

#[test]
fn the_network_is_a_loopback_of_its_own() {
    let on_host = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = on_host.local_addr().unwrap().port();
    for_each_user(|setting| {
        let script = format!(
            "
print(refused(socket.create_connection, ('127.0.0.1', {port})))
for host, family in [('127.0.0.1', socket.AF_INET), ('::1', socket.AF_INET6)]:
    with socket.create_server((host, 80), family=family):
        print(refused(socket.create_connection, (host, 80)))
print([line for line in open('/proc/net/route').readlines()[1:] if line.split()[0] != 'lo'])
print(socket.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 4).decode())"
        );
        assert_eq!(setting.python(&script), "ECONNREFUSED\nallowed\nallowed\n[]\nreno\n");
    });
}

#[test]
fn the_command_has_no_capabilities_and_cannot_gain_any() {
    for_each_user(|setting| {
        let status =
            setting.shell(&[], "grep -E '^(Cap...|NoNewPrivs|Seccomp):' /proc/self/status | cut -f 2");
        assert_eq!(status, "0000000000000000\n".repeat(5) + "1\n2\n");
        let script = format!("print(refused(libc.unshare, {}))", libc::CLONE_NEWUSER);
        assert_eq!(setting.python(&script), "ENOSPC\n");
    });
}

#[test]
fn the_mounts_cannot_be_undone() {
    for_each_user(|setting| {
        setting.prepare("mkdir home/.ssh");
        let (remount, detach) = (libc::MS_REMOUNT | libc::MS_BIND, libc::MNT_DETACH);
        let script = format!(
            "print(refused(libc.mount, None, b'/', None, {remount}, None), refused(os.chroot, '.'),
                   refused(libc.umount2, b'../home/.ssh', {detach}), refused(libc.unshare, {}))",
            libc::CLONE_NEWNS
        );
        assert_eq!(setting.python(&script), "EPERM EPERM EPERM EPERM\n");
    });
}

#[test]
fn the_agent_is_closed_to_the_command() {
    for_each_user(|setting| {
        let script = "
print(*{refused(os.readlink, f'/proc/1/{link}') for link in ['exe', 'root', 'fd/0', 'fd/4']})
print(refused(open, '/proc/1/mem', 'rb'))
os.kill(1, 9), os.kill(1, 19)";
        // The status arrives, so the agent was neither killed nor stopped.
        assert_eq!(setting.python(script), "EACCES\nEACCES\n");
    });
}

/// What the filter decides about vsock is tested beside it, without opening such a socket.
#[test]
fn the_seccomp_filter_applies_to_the_command() {
    let script = format!("print(refused(libc.syscall, {}, 1, None))", libc::SYS_io_uring_setup);
    for_each_user(|setting| assert_eq!(setting.python(&script), "EPERM\n"));
}

#[test]
fn the_sandbox_dies_with_its_owner() {
    let setting = Setting::new();
    let mut run = setting.run(&[], &["sh", "-c", "setsid sleep 60 & echo > started; exec sleep 60"]);
    let owner = Running(run.env("TMPDIR", setting.path("home")).spawn().unwrap());
    eventually("the command runs", || setting.path("work/started").exists());
    let processes = descendants(owner.0.id());
    assert_eq!(processes.len(), 3, "the agent, the command and its child");
    drop(owner);
    eventually("the sandbox is gone", || !processes.iter().copied().any(is_alive));
}
