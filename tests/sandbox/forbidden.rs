//! Hosts that forbid a sandbox. Each rule is imposed for real, on this test's own processes.

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};
use serde_json::json;

use crate::setting::{Outcome, Setting, outcome};
use crate::support::{Daemon, cannot_run};

/// Runs a sandbox in new user and mount namespaces, once `script` has changed them.
fn run_after(script: &str) -> Outcome {
    let script = format!("{script}; exec \"$0\" \"$@\"");
    outcome(&mut Setting::new().run_under(&["unshare", "-Urm", "sh", "-ec", &script], &["true"]))
}

/// Runs a sandbox under a seccomp filter that refuses `call`, if it has all of `flags` in its first argument.
fn run_without(call: i64, flags: u64) -> Outcome {
    let has_flags = SeccompCondition::new(0, SeccompCmpArgLen::Dword, SeccompCmpOp::MaskedEq(flags), flags);
    let rules = [(call, vec![SeccompRule::new(vec![has_flags.unwrap()]).unwrap()])];
    let (refuse, architecture) =
        (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH.try_into());
    let filter =
        SeccompFilter::new(rules.into(), SeccompAction::Allow, refuse, architecture.unwrap()).unwrap();
    let filtered = std::thread::spawn(move || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        outcome(&mut Setting::new().run(&[], &["true"]))
    });
    filtered.join().unwrap()
}

#[test]
fn a_namespace_limit_is_named() {
    for kind in ["user", "net"] {
        run_after(&format!("echo 0 > /proc/sys/user/max_{kind}_namespaces"))
            .failure(&[&format!("max_{kind}_namespaces is 0"), "sysctl -w"]);
    }
}

#[test]
fn a_containers_masked_proc_is_named() {
    run_after("mount --bind /dev/null /proc/version")
        .failure(&["/proc are masked", "systempaths=unconfined"]);
}

#[test]
fn a_containers_seccomp_profile_is_named() {
    run_without(libc::SYS_clone, libc::CLONE_NEWUSER as u64)
        .failure(&["user namespaces", "seccomp=unconfined"]);
    run_without(libc::SYS_io_uring_setup, 0).failure(&["io_uring", "seccomp=unconfined"]);
}

/// As with Ubuntu's AppArmor rule, the namespaces can be made but not used.
#[test]
fn a_policy_against_mounts_is_named() {
    run_without(libc::SYS_mount, 0).failure(&["mounts private", "AppArmor"]);
}

#[test]
fn the_agents_own_io_uring_failure_reaches_the_caller() {
    let daemon = Daemon::start();
    let nothing = Rlimit { current: Some(0), maximum: Some(0) };
    prlimit(Pid::from_raw(daemon.pid() as i32), Resource::Memlock, nothing).unwrap();
    let answer = daemon.api.post("/v1/sandboxes", json!({ "runtime": "process", "command": ["true"] }));
    if answer.status == 201 {
        return cannot_run("this kernel does not count rings as locked memory");
    }
    assert!(answer.error(500, "internal").contains("io_uring"), "{}", answer.text);
    assert!(
        answer.json(500)["error"]["remediation"].as_str().unwrap().contains("ulimit -l"),
        "{}",
        answer.text
    );
}
