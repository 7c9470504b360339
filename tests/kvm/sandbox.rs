//! The `ringway` binary where KVM works: its own image, virtio-fs, and a forward.

use std::fs;
use std::io::{ErrorKind, Read};
use std::net::{Shutdown, SocketAddr};
use std::path::Path;
use std::thread;

use ringway_test_guest::{ECHO_PORT, Noise, digest, pour};
use ringway_vmm::image::Kernel;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::SLOW;
use crate::roles::APP;
use crate::support::{
    Client, Daemon, Sandbox, assert_echoes, descendants, dial, eventually, is_alive, ringway, wait_for_within,
};

const BULK_BYTES: usize = 8 << 20;

struct Rig {
    daemon: Daemon,
    sandbox: Sandbox,
    echo: SocketAddr,
    vmm: u32,
    _folder: TempDir,
}

impl Rig {
    /// Boots a sandbox with two vCPUs, and sees that its files and its forward work.
    fn boot(kernel: &Path, runtime: &str) -> Self {
        let (chosen, vmm) =
            if runtime == "qemu" { ("qemu", "ringway-qemu\n") } else { ("kvm", "ringway-vmm\n") };
        let folder = TempDir::with_prefix("ringway-kvm-").unwrap();
        let workdir = folder.path().join("work");
        fs::create_dir(&workdir).unwrap();
        fs::copy("/proc/self/exe", workdir.join("app")).unwrap();
        fs::write(workdir.join("question"), "online: ").unwrap();
        // The outer machine has no `tcp_diag` module, without which the daemon cannot tell who calls.
        let key = folder.path().join("key");
        fs::write(&key, Daemon::KEY).unwrap();
        let mut daemon = Daemon::with_command(|command| {
            command.arg("--api-key-file").arg(key);
            command.arg("--kernel").arg(kernel).args(["--boot-timeout", &format!("{}s", SLOW.as_secs())]);
            command.env("XDG_CACHE_HOME", folder.path().join("cache"));
        });
        daemon.api = Client::with_patience(daemon.api.address(), 2 * SLOW)
            .with_header("Authorization", &format!("Bearer {}", Daemon::KEY));
        let sandbox = daemon.create(json!({
            "runtime": runtime, "command": ["./app", APP], "workdir": workdir, "vcpus": 2, "memory_mib": 256,
        }));
        assert_eq!(sandbox.created["runtime"], chosen, "{}", sandbox.created);
        wait_for_within(SLOW, "the app listens", || {
            assert_ne!(sandbox.record()["state"], "exited", "{}", sandbox.logs());
            sandbox.ports().contains(&ECHO_PORT).then_some(())
        });
        assert_eq!(fs::read_to_string(workdir.join("answer")).unwrap(), "online: 0-1\n");
        let cpuinfo = fs::read_to_string(workdir.join("cpuinfo")).unwrap();
        let has = |flag| cpuinfo.split_whitespace().any(|word| word == flag);
        assert_eq!(["hypervisor", "svm", "vmx"].map(has), [true, false, false]);

        let is_vmm = |pid: &u32| about(*pid, "comm") == vmm;
        let vmm = descendants(daemon.pid()).into_iter().find(is_vmm).expect("the VMM is the daemon's child");
        let rig = Self { echo: sandbox.forward(ECHO_PORT), daemon, sandbox, vmm, _folder: folder };
        rig.echo_bulk();
        rig
    }

    fn echo_bulk(&self) {
        let (stream, noise) = (&dial(self.echo), || Noise::new(4, BULK_BYTES));
        stream.set_read_timeout(Some(SLOW)).and(stream.set_write_timeout(Some(SLOW))).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                pour(noise(), stream, |_| {}).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap()
            });
            assert_eq!(digest(stream).unwrap(), digest(noise()).unwrap());
        });
    }

    /// How many reads and writes the VMM's threads have made.
    fn vmm_calls(&self) -> u64 {
        let counters = about(self.vmm, "io");
        let calls = counters.lines().filter(|line| line.starts_with("sysc"));
        calls.map(|line| line.split_once(": ").unwrap().1.parse::<u64>().unwrap()).sum()
    }

    fn assert_vmm_is_confined(&self) {
        assert_eq!(about(self.vmm, "environ"), "");
        for thread in fs::read_dir(format!("/proc/{}/task", self.vmm)).unwrap() {
            let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
            for line in ["Seccomp:\t2", "NoNewPrivs:\t1", "CapPrm:\t0000000000000000"] {
                assert!(status.contains(line), "{status}");
            }
        }
        let allowed = [
            "/dev/null",
            "pipe:",
            "socket:",
            "/memfd:ringway-guest",
            "anon_inode:[eventfd]",
            "anon_inode:kvm-v",
        ];
        for descriptor in fs::read_dir(format!("/proc/{}/fd", self.vmm)).unwrap() {
            let target = fs::read_link(descriptor.unwrap().path()).unwrap().display().to_string();
            assert!(allowed.iter().any(|start| target.starts_with(start)), "the VMM holds {target}");
        }
    }
}

fn about(pid: u32, file: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap()
}

fn doctor(kernel: Option<&Path>) -> Value {
    let mut command = ringway();
    command.args(["doctor", "--json"]).args(kernel.iter().flat_map(|path| [Path::new("--kernel"), path]));
    serde_json::from_slice(&command.output().unwrap().stdout).unwrap()
}

pub fn without_a_kernel() {
    let named = ringway().args(["run", "--kernel", "/no/such/kernel", "--", "true"]).output().unwrap();
    assert_eq!(named.status.code(), Some(125));
    assert!(String::from_utf8_lossy(&named.stderr).contains("/no/such/kernel"), "{named:?}");

    // The outer machine has none in `/boot`. A host that runs the cases itself may.
    let (runtime, reason) = match Kernel::find(None) {
        Ok(_) => ("kvm", "KVM can boot a guest".into()),
        Err(error) => ("process", format!("KVM works, but {error}")),
    };
    let report = doctor(None);
    assert_eq!([&report["runtime"], &report["runtime_reason"]], [runtime, &reason]);
}

pub fn accelerated_qemu(kernel: &Path) {
    let rig = Rig::boot(kernel, "qemu");
    let descriptors = fs::read_dir(format!("/proc/{}/fd", rig.vmm)).unwrap().flatten();
    let mut targets = descriptors.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    assert!(targets.any(|target| target == Path::new("anon_inode:kvm-vcpu:1")), "it emulates");
    rig.sandbox.delete();
    assert_eq!(descendants(rig.daemon.pid()), [0; 0]);
}

pub fn killed_vmm(kernel: &Path) {
    let report = doctor(Some(kernel));
    assert_eq!(report["runtime"], "kvm", "{report}");

    let rig = Rig::boot(kernel, "auto");
    rig.assert_vmm_is_confined();
    // A kick that went through the VMM would be a write. The guest's kernel may also print a line or two.
    let (mut stream, before) = (dial(rig.echo), rig.vmm_calls());
    (0..400).for_each(|_| assert_echoes(&stream, b"hello"));
    assert!(rig.vmm_calls() - before < 400, "packets pass through the VMM");

    kill_process(Pid::from_raw(rig.vmm as i32).unwrap(), Signal::KILL).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    rig.sandbox.wait_for_state("exited");
    eventually("the log says why", || rig.daemon.log().contains("the VMM was killed by signal 9"));
    eventually("nothing is left", || descendants(rig.daemon.pid()).is_empty());
}

pub fn killed_daemon(kernel: &Path) {
    let mut rig = Rig::boot(kernel, "kvm");
    let children = descendants(rig.daemon.pid());
    let resets =
        |rig: &Rig| fs::read_to_string(rig.sandbox.workdir().join("resets")).unwrap_or_default().len();
    for (round, is_long) in [false, true].into_iter().enumerate() {
        let stream = dial(rig.echo);
        assert_echoes(&stream, b"before");
        rig.daemon.stop(Signal::KILL);
        if is_long {
            wait_for_within(SLOW, "the app sees a reset", || (resets(&rig) > round).then_some(()));
        }
        rig.daemon.start_again();
        wait_for_within(SLOW, "the agent is back", || {
            (rig.sandbox.record()["state"] == "running").then_some(())
        });
        eventually("the log tells of the reset", || rig.sandbox.logs().matches("was reset").count() > round);
        rig.echo_bulk();
    }
    assert!(children.iter().copied().all(is_alive));
    rig.sandbox.delete();
    assert!(!children.into_iter().any(is_alive));
}
