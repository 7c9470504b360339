//! `auto` and `doctor`, on a host whose KVM may or may not work.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{Host, child_named};
use crate::support::{Daemon, Reaped, eventually, is_alive, names_in, ringway, send_signal, wait_for};

/// Its exit code and its report.
fn doctor(host: &Host, flags: &[&str]) -> (i32, Value) {
    let mut command = ringway();
    host.equip(command.args(["doctor", "--json"]).args(flags));
    let output = command.output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

fn check<'a>(report: &'a Value, name: &str) -> &'a Value {
    report["checks"].as_array().unwrap().iter().find(|check| check["name"] == name).unwrap()
}

#[test]
fn auto_follows_the_probe_and_says_why() {
    let Some(host) = Host::new("oldest") else { return };
    let (code, report) = doctor(&host, &[]);
    assert_eq!((code, &report["ok"]), (0, &json!(true)), "{report}");
    for name in ["io_uring", "user_namespaces", "qemu", "kernel", "sandbox"] {
        assert_eq!(check(&report, name)["status"], "ok", "{report}");
    }
    let has_kvm = check(&report, "kvm")["status"] == "ok";
    let runtime = if has_kvm { "kvm" } else { "process" };
    assert_eq!(report["runtime"], runtime);

    let daemon = host.daemon(&[]);
    let created = daemon.create(json!({ "runtime": "auto", "command": ["true"], "vcpus": 1 })).created;
    let reason = created["runtime_reason"].as_str().unwrap();
    assert_eq!((&created["runtime"], &created["vcpus"]), (&json!(runtime), &json!(has_kvm.then_some(1))));
    assert!(reason.starts_with(report["runtime_reason"].as_str().unwrap()) && daemon.log().contains(reason));
    assert_eq!(reason.contains("ignores `vcpus`"), !has_kvm);

    let errors = |flags: &[&str]| {
        let mut command = ringway();
        host.equip(command.arg("run").args(flags).args(["--", "echo", "out"]));
        let output = command.output().unwrap();
        assert_eq!(output.stdout, b"out\n");
        String::from_utf8(output.stderr).unwrap()
    };
    assert_eq!(errors(&["--json"]), "");
    assert!(errors(&["--runtime", "auto"]).contains(&format!("auto chose the {runtime} runtime: ")));

    if !has_kvm {
        let named = daemon.api.post("/v1/sandboxes", json!({ "runtime": "kvm", "command": ["true"] }));
        assert_eq!(named.error(500, "internal"), check(&report, "kvm")["detail"]);
        assert_eq!(doctor(&host, &["--runtime", "kvm"]).0, 1);
    }
}

#[test]
fn the_hosts_network_means_process() {
    let fields = json!({ "runtime": "auto", "network_mode": "host", "command": ["true"] });
    let created = Daemon::with_key(&[]).create(fields).created;
    assert_eq!(created["runtime"], "process");
    assert!(created["runtime_reason"].as_str().unwrap().contains("network_mode"));
}

#[test]
fn doctor_fails_only_for_what_the_runtime_needs() {
    let Some(host) = Host::new("oldest") else { return };
    host.add_options("-no-such-option");
    for (runtime, code, status) in [("process", 0, "warning"), ("qemu", 1, "failed")] {
        let (ended, report) = doctor(&host, &["--runtime", runtime, "--kernel", "/no/such/kernel"]);
        assert_eq!(ended, code, "{report}");
        for (name, detail) in [("qemu", "-no-such-option"), ("kernel", "/no/such/kernel")] {
            let check = check(&report, name);
            assert!(check["status"] == status && check["remediation"].is_string(), "{check}");
            assert!(check["detail"].as_str().unwrap().contains(detail), "{check}");
        }
    }
    let mut limited = std::process::Command::new("prlimit");
    limited.arg("--nofile=200").arg(ringway().get_program()).args(["doctor", "--runtime", "process"]);
    let text = String::from_utf8(limited.output().unwrap().stdout).unwrap();
    assert!(text.contains("ulimit -Hn") && text.contains("The process runtime works."), "{text}");
}

#[test]
fn doctor_leaves_nothing_when_its_boot_is_interrupted() {
    let Some(host) = Host::new("oldest") else { return };
    host.add_options("-S");
    let mut command = ringway();
    host.equip(command.args(["doctor", "--runtime", "qemu"]).env("TMPDIR", host.make_folder("tmp")));
    let mut doctor = Reaped(command.spawn().unwrap());
    // An earlier check also runs QEMU, with nothing to boot.
    let qemu = wait_for("the boot begins", || {
        let qemu = child_named(doctor.0.id(), "ringway-qemu");
        fs::read_to_string(format!("/proc/{qemu}/cmdline")).ok()?.contains("-kernel").then_some(qemu)
    });
    send_signal(&doctor.0, Signal::INT);
    assert!(!wait_for("it ends", || doctor.0.try_wait().unwrap()).success());
    assert_eq!(names_in(&host.path("tmp")), [""; 0]);
    eventually("the machine ends", || !is_alive(qemu));
}
