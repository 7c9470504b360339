//! A workdir whose removal takes as long as its guest has chosen.

use std::fs::File;
use std::net::SocketAddr;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{Daemon, cannot_run, eventually, python};
use crate::{edit, ids, sleeper, sleepers, workdirs};

/// Runs its arguments under a seccomp filter by which `rmdir`, system call 84, finds no folder empty.
const NEVER_EMPTY: &str = "
import ctypes, errno, os, struct, sys
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 84), (6, 0, 0, 0x50000 | errno.ENOTEMPTY), (6, 0, 0, 0x7fff0000)]
code = ctypes.create_string_buffer(b''.join(struct.pack('HBBI', *step) for step in steps))
program, prctl = struct.pack('HP', len(steps), ctypes.addressof(code)), ctypes.CDLL(None).prctl
assert prctl(38, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0 and prctl(22, ctypes.c_ulong(2), program) == 0
os.execv(sys.argv[1], sys.argv[1:])
";

/// One on the state dir of `first` that never finishes removing a workdir.
fn hampered(first: &Daemon) -> Daemon {
    Daemon::with_command(|command| {
        let words = python(NEVER_EMPTY);
        let mut wrapped = Command::new(words[0]);
        wrapped.args(&words[1..]).arg(command.get_program()).args(command.get_args());
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => wrapped.env(name, value),
                None => wrapped.env_remove(name),
            };
        }
        let folder = command.get_envs().find(|(name, _)| *name == "TMPDIR").unwrap().1.unwrap();
        let log = File::options().append(true).open(std::path::Path::new(folder).join("log")).unwrap();
        wrapped.arg("--state-dir").arg(first.state_dir()).stderr(log);
        *command = wrapped;
    })
}

#[test]
fn it_holds_up_no_start_upgrade_or_stop_and_goes_in_the_end() {
    if !cfg!(target_arch = "x86_64") {
        return cannot_run("the filter is for x86-64");
    }
    let mut first = Daemon::start();
    let late = first.create(json!({ "id": "late", "command": sleeper(&first, "late"), "ports": [80] }));
    first.create(json!({ "id": "other", "command": ["sleep", "600"] }));
    eventually("the command runs", || !sleepers(&first).is_empty());
    first.stop(Signal::KILL);
    edit(&first.state_dir(), "UPDATE sandboxes SET expires_at = 1 WHERE id = 'late'");

    let mut second = hampered(&first);
    assert_eq!((sleepers(&first), workdirs(&first).len()), (vec![], 2));
    let freed: SocketAddr = late.created["forwards"][0]["host"].as_str().unwrap().parse().unwrap();
    let wanted = json!({ "guest_port": 80, "host_port": freed.port() });
    eventually("its port is free", || {
        second.api.post("/v1/sandboxes/other/forward", wanted.clone()).status == 200
    });
    kill_process(Pid::from_raw(second.pid() as i32).unwrap(), Signal::USR2).unwrap();
    eventually("it is upgraded", || second.log().contains("has taken over"));
    assert!(second.stop(Signal::TERM).success());

    first.start_again();
    eventually("it has gone", || ids(&first) == ["other"]);
    assert_eq!(workdirs(&first).len(), 1);
}
