//! Each way in which a new binary can fail. The old one carries on, and says why.

use std::fs;
use std::net::{SocketAddr, TcpListener};

use rusqlite::Connection;
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;
use serde_json::json;

use crate::rig::{Installed, NEVER, REAL, ask, read_answer, signal, start_app};
use crate::support::{ECHO_PORT, assert_echoes, descendants, dial, eventually, is_alive};

const GIVEN_UP: &str = "the upgrade is given up";
const CARRIES_ON: &str = "carries on";

#[test]
fn a_binary_that_fails_its_trial_disturbs_no_connection() {
    let rig = Installed::start("");
    let client = dial(start_app(&rig.daemon, json!({})).forward(ECHO_PORT));
    let processes = descendants(rig.daemon.pid());
    let assert_given_up = |reason: &str| {
        let log = rig.upgrade_until(GIVEN_UP);
        assert!(log.contains(reason), "no {reason:?} in {log}");
        assert_echoes(&client, b"still here");
        eventually("the trial is reaped", || descendants(rig.daemon.pid()) == processes);
    };

    rig.remove_binary();
    assert_given_up("No such file");
    rig.install("#!/bin/sh\n", 0o644);
    assert_given_up("Permission denied");
    rig.install("\x7fELF, cut short", 0o755);
    assert_given_up("Exec format error");
    for (script, reason) in [
        ("ulimit -c 0; kill -SEGV $$", "SIGSEGV"),
        ("echo libfoo.so is missing >&2; exit 127", "libfoo.so is missing"),
        ("exit 0", "it said nothing"),
        (&format!("exec {REAL} \"$@\" --novelty"), "--novelty"),
        // A version that knows nothing of trials.
        (&format!("unset _RINGWAY_TRIAL; exec {REAL} \"$@\""), "another daemon"),
        (&format!("exec {REAL} \"$@\" --state-dir {}", rig.path("other").display()), "would change"),
    ] {
        rig.install_script(script);
        assert_given_up(reason);
    }

    rig.install_real();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    for (config, reason) in [
        ("cores = [", "line 1"),
        ("api-key-file = 'absent'", "absent"),
        ("gateway-tls = '127.0.0.1:0'\ntls-cert = 'config'\ntls-key = 'config'", "--tls-cert"),
        ("access-log = 'absent/log'", "the access log"),
    ] {
        fs::write(rig.path("config"), config).unwrap();
        assert_given_up(reason);
    }
    fs::write(rig.path("config"), "").unwrap();
    for address in [taken.local_addr().unwrap(), rig.daemon.api.address()] {
        rig.install_script(&format!("exec {REAL} \"$@\" --gateway {address}"));
        assert_given_up("cannot listen on");
    }

    rig.install_real();
    let store = Connection::open(rig.daemon.state_dir().join("state.db")).unwrap();
    let version: u32 = store.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap();
    store.pragma_update(None, "user_version", 1000).unwrap();
    assert_given_up("version 1000");
    store.pragma_update(None, "user_version", version).unwrap();

    drop((client, store));
    rig.upgrade();
}

#[test]
fn a_trial_that_hangs_is_ended_with_its_children() {
    let rig = Installed::start("upgrade-timeout = '1s'");
    for script in ["sleep 600", "exec >&- 2>&-; sleep 600", "yes"] {
        rig.install_script(script);
        assert!(rig.upgrade_until(GIVEN_UP).contains("did not finish its trial within 1s"));
        eventually("nothing is left of it", || descendants(rig.daemon.pid()).is_empty());
    }
    rig.daemon.api.get("/v1/health").json(200);
}

#[test]
fn a_stop_does_not_wait_for_a_trial() {
    let mut rig = Installed::start(&format!("upgrade-timeout = '{NEVER}'"));
    rig.install_script("exec sleep 600");
    rig.upgrade_until("upgrading");
    eventually("the trial runs", || !descendants(rig.daemon.pid()).is_empty());
    let trial = descendants(rig.daemon.pid());
    assert!(rig.daemon.stop(Signal::TERM).success());
    eventually("the trial is ended", || !trial.iter().copied().any(is_alive));
}

/// A daemon with an app, whose next binary passes its trial.
struct Treacherous {
    rig: Installed,
    forward: SocketAddr,
    instance: String,
}

impl Treacherous {
    fn new(config: &str) -> Self {
        let rig = Installed::start(config);
        let forward = start_app(&rig.daemon, json!({})).forward(ECHO_PORT);
        let instance = read_answer(&ask(rig.daemon.gateway, "/app/8080/")).1;
        mkfifoat(CWD, rig.path("fifo"), Mode::RWXU).unwrap();
        Self { rig, forward, instance }
    }

    /// Only its real start has these `flags`.
    fn install(&self, flags: &str) {
        self.rig.install_script(&format!(
            "[ \"$_RINGWAY_TRIAL\" ] && exec {REAL} \"$@\"\necho really starting >&2\nexec {REAL} \"$@\" {flags}"
        ));
    }

    /// Opening the access log blocks until the pipe has a reader.
    fn install_hanging(&self) {
        self.install(&format!("--access-log={}", self.rig.path("fifo").display()));
    }

    #[track_caller]
    fn assert_serves(&self) {
        assert_echoes(&dial(self.forward), b"ping");
        assert_eq!(read_answer(&ask(self.rig.daemon.gateway, "/app/8080/")).1, self.instance);
        assert_eq!(fs::read_to_string(format!("/proc/{}/comm", self.rig.daemon.pid())).unwrap(), "ringway\n");
    }
}

#[test]
fn a_real_start_that_fails_runs_the_old_binary_again() {
    let case = Treacherous::new("");
    for (flags, reason) in [("--api-key-file /absent/key", "/absent/key"), ("--novelty", "--novelty")] {
        case.install(flags);
        assert!(case.rig.upgrade_until(CARRIES_ON).contains(reason));
        case.assert_serves();
    }
    let link = case.rig.path("ringway");
    case.rig.install_script(&format!("ln -sf /bin/false {}; exec {REAL} \"$@\"", link.display()));
    assert!(case.rig.upgrade_until(CARRIES_ON).contains("has changed since its trial"));
    case.assert_serves();

    case.rig.install_real();
    case.rig.upgrade();
    case.assert_serves();
}

#[test]
fn a_real_start_that_hangs_runs_the_old_binary_again() {
    let case = Treacherous::new("upgrade-timeout = '5s'");
    case.install_hanging();
    let before = case.rig.daemon.log().len();
    case.rig.upgrade_until("really starting");
    // These clients wait through both hand-overs.
    case.assert_serves();
    assert!(case.rig.wait_for_log(before, CARRIES_ON).contains("did not start within 5s"));
}

#[test]
fn a_real_start_that_crashes_runs_the_old_binary_again() {
    let case = Treacherous::new(&format!("upgrade-timeout = '{NEVER}'"));
    case.install_hanging();
    for crash in [Signal::SEGV, Signal::ABORT] {
        let (before, pid) = (case.rig.daemon.log().len(), case.rig.daemon.pid());
        case.rig.upgrade_until("really starting");
        eventually("it has started its cores", || {
            let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
            let mut names = threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok());
            names.any(|name| name.starts_with("ringway-core"))
        });
        let queued = dial(case.forward);
        signal(pid, crash);
        let log = case.rig.wait_for_log(before, CARRIES_ON);
        assert!(log.contains(&format!("crashed with signal {}", crash.as_raw())), "{log}");
        assert_echoes(&queued, b"kept");
        case.assert_serves();
    }
}
