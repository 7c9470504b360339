//! Guests of the daemon.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::thread;
use std::time::Duration;

use ringway_test_guest::{Noise, digest, pour};
use serde_json::json;

use crate::rig::{Host, SLOW, child_named, kill};
use crate::support::{
    Daemon, ECHO_PORT, ECHO_SERVER, Sandbox, assert_echoes, descendants, dial, eventually, python,
    wait_for_within,
};

/// Boots an echo server, and checks what it sees of its machine.
fn boot(host: &Host, daemon: &Daemon, vcpus: u32) -> (Sandbox, SocketAddr) {
    let look = "import os\nopen('made', 'w').write('here')\n\
                print(os.uname().release, os.cpu_count(), os.listdir('/sys/class/net'), os.environ['A'])";
    let script = format!("{look}{ECHO_SERVER}");
    let sandbox = daemon.create(json!({
        "runtime": "qemu", "command": python(&script), "env": { "A": "b,c" }, "vcpus": vcpus, "memory_mib": 384,
    }));
    let created = &sandbox.created;
    assert_eq!([&created["state"], &created["runtime"]], ["running", "qemu"]);
    assert_eq!(created["kernel"], json!(host.kernel.canonicalize().unwrap()));
    let release = created["kernel"].as_str().unwrap().rsplit_once("vmlinuz-").unwrap().1;
    let seen = format!("{release} {vcpus} ['lo'] b,c\n");
    wait_for_within(SLOW, "the command speaks", || sandbox.logs().contains(&seen).then_some(()));
    sandbox.wait_for_port(ECHO_PORT);
    assert_eq!(fs::read_to_string(sandbox.workdir().join("made")).unwrap(), "here");
    let qemu = child_named(daemon.pid(), "ringway-qemu");
    let about = |file| fs::read_to_string(format!("/proc/{qemu}/{file}")).unwrap();
    assert!(about("status").contains("Seccomp:\t2"));
    assert!(Vec::from_iter(about("limits").split_whitespace()).join(" ").contains("core file size 0 0"));
    let address = sandbox.forward(ECHO_PORT);
    (sandbox, address)
}

fn pause_under_traffic(host: &Host, daemon: &Daemon, address: SocketAddr) {
    const PAUSES: usize = 5;
    const BYTES_BETWEEN: usize = 2 << 20;
    let (stream, mut echo) = (&dial(address), Vec::new());
    let noise = || Noise::new(5, (PAUSES + 6) * BYTES_BETWEEN);
    thread::scope(|scope| {
        scope.spawn(|| {
            pour(noise(), stream, |_| {}).expect("send");
            stream.shutdown(Shutdown::Write).unwrap();
        });
        for _ in 0..PAUSES {
            stream.take(BYTES_BETWEEN as u64).read_to_end(&mut echo).expect("read the echo");
            host.execute("stop");
            let mut newcomer = dial(address);
            newcomer.write_all(b"sent while paused").unwrap();
            newcomer.shutdown(Shutdown::Write).unwrap();
            assert_comes_to_rest(&[daemon.pid(), child_named(daemon.pid(), "ringway-files")]);
            host.execute("cont");
            assert_eq!(std::io::read_to_string(newcomer).unwrap(), "sent while paused");
        }
        assert_eq!(digest(echo.chain(stream)).expect("read the echo"), digest(noise()).unwrap());
    });
    assert_comes_to_rest(&[daemon.pid(), child_named(daemon.pid(), "ringway-files")]);
}

/// A thread that spins is always runnable, however busy the host is.
fn assert_comes_to_rest(processes: &[u32]) {
    let threads = |pid| fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let runs = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("stat")).is_ok_and(|it| it.contains(") R "))
    };
    eventually("every thread sleeps", || {
        (0..20).all(|_| {
            thread::sleep(Duration::from_millis(5));
            !processes.iter().flat_map(threads).any(runs)
        })
    });
}

/// Kills one of the machine's two processes under an open connection.
fn lose(host: &Host, daemon: &Daemon, (sandbox, address): (Sandbox, SocketAddr), victim: &str, blamed: &str) {
    let mut stream = dial(address);
    assert_echoes(&stream, b"before");
    kill(child_named(daemon.pid(), victim));
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert_eq!(sandbox.wait_for_exit(), 125);
    let fault = &sandbox.record()["fault"];
    assert!(fault["cause"].as_str().unwrap().starts_with(&format!("{blamed} ended (signal: 9")), "{fault}");
    assert_eq!(descendants(daemon.pid()), [0; 0]);
    sandbox.delete();
    host.assert_empty(daemon);
}

#[test]
fn the_oldest_kernel_pauses_and_loses_its_vmm() {
    let Some(host) = Host::new("oldest") else { return };
    let daemon = host.daemon(&[]);
    let descriptors = daemon.descriptors();
    let guest = boot(&host, &daemon, 1);
    pause_under_traffic(&host, &daemon, guest.1);
    lose(&host, &daemon, guest, "ringway-qemu", "QEMU");
    eventually("the descriptors are released", || daemon.descriptors() <= descriptors);
}

#[test]
fn the_newest_kernel_pauses_and_loses_its_file_server() {
    let Some(host) = Host::new("newest") else { return };
    let daemon = host.daemon(&[]);
    let guest = boot(&host, &daemon, 2);
    pause_under_traffic(&host, &daemon, guest.1);
    lose(&host, &daemon, guest, "ringway-files", "the guest's file server");
}

#[test]
fn the_log_has_the_console_and_all_output_once_the_command_has_exited() {
    let Some(host) = Host::new("oldest") else { return };
    host.add_options(&format!("-append '{} no_timer_check loglevel=6'", ringway_vmm::image::ARGUMENTS));
    let daemon = host.daemon(&[]);
    let script = "seq 50000; echo end >&2; exit 3";
    let sandbox =
        daemon.create(json!({ "runtime": "qemu", "command": ["sh", "-c", script], "memory_mib": 256 }));
    assert_eq!(sandbox.wait_for_exit(), 3);
    let logs = sandbox.logs();
    assert!(logs.contains("Linux version ") && logs.contains("\n50000\nend\n"), "{logs:.2000}");
    assert_eq!(sandbox.record().get("fault"), None);
    sandbox.delete();
    host.assert_empty(&daemon);
}
