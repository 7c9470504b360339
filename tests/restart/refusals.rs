//! Stores that a daemon must refuse, and leave as they are.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use rusqlite::Connection;
use rusqlite::config::DbConfig;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::support::{Daemon, Reaped, eventually, ringway, wait_for};
use crate::{edit, list, sleeper, sleepers};

/// Everything below `folder`, with the bytes of each file.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(contents(&path));
        }
        found.insert(path.clone(), path.is_file().then(|| fs::read(path).unwrap()));
    }
    found
}

/// What a daemon says that must neither start on `state_dir` nor change it.
#[track_caller]
fn refusal(state_dir: &Path) -> String {
    let (before, mut command) = (contents(state_dir), ringway());
    command.args([
        "serve",
        "--api",
        "127.0.0.1:0",
        "--gateway",
        "127.0.0.1:0",
        "--cores",
        "1",
        "--state-dir",
    ]);
    let mut child = Reaped(command.arg(state_dir).stderr(Stdio::piped()).spawn().unwrap());
    assert_eq!(wait_for("it refuses to start", || child.0.try_wait().unwrap()).code(), Some(1));
    let message = std::io::read_to_string(child.0.stderr.take().unwrap()).unwrap();
    assert!(contents(state_dir) == before, "the state dir has changed: {message}");
    message
}

fn overwrite(state_dir: &Path, offset: u64, bytes: &[u8]) {
    let file = fs::File::options().write(true).open(state_dir.join("state.db")).unwrap();
    file.write_all_at(bytes, offset).unwrap();
}

fn truncate(state_dir: &Path, length: u64) {
    fs::File::options().write(true).open(state_dir.join("state.db")).unwrap().set_len(length).unwrap();
}

/// As a newer daemon that was killed leaves it: only the log has the version.
fn raise_version_in_log(state_dir: &Path) {
    let connection = Connection::open(state_dir.join("state.db")).unwrap();
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    connection.pragma_update(None, "user_version", 1000).unwrap();
}

fn replace_with_foreign(state_dir: &Path) {
    for name in ["state.db", "state.db-wal", "state.db-shm"] {
        fs::remove_file(state_dir.join(name)).unwrap();
    }
    edit(state_dir, "CREATE TABLE recipes (name); PRAGMA user_version = 1");
}

#[test]
fn a_newer_foreign_or_damaged_store_is_refused_and_its_sandboxes_wait() {
    type Harm = fn(&Path);
    let harms: [(&str, Harm); 11] = [
        ("version 1000", |dir| edit(dir, "PRAGMA user_version = 1000")),
        ("version 1000", raise_version_in_log),
        ("another program's", replace_with_foreign),
        ("damaged", |dir| truncate(dir, 0)),
        ("damaged", |dir| truncate(dir, 6000)),
        ("damaged", |dir| overwrite(dir, 0, b"not a database at all")),
        ("damaged", |dir| overwrite(dir, 4096, &[0xa5; 10 * 4096])),
        ("damaged", |dir| edit(dir, "DROP TABLE grants")),
        ("damaged", |dir| edit(dir, "PRAGMA foreign_keys = OFF; DELETE FROM sandboxes")),
        ("no valid `spec`", |dir| edit(dir, "UPDATE specs SET spec = '{\"env\": \"hush\"}'")),
        ("no valid `expires_at`", |dir| edit(dir, "UPDATE sandboxes SET expires_at = 1 << 62")),
    ];
    let mut daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": sleeper(&daemon, "patient") }));
    let (process, state_dir) = (wait_for("the command runs", || sleepers(&daemon).pop()), daemon.state_dir());
    assert!(refusal(&state_dir).contains("another daemon"));

    for signal in [Signal::TERM, Signal::KILL] {
        daemon.api.post(&format!("{}/token", sandbox.path), json!({})).json(200);
        let before = list(&daemon);
        daemon.stop(signal);
        let files = ["state.db", "state.db-wal", "state.db-shm"].map(|name| state_dir.join(name));
        let backup = files.map(|path| (fs::read(&path).unwrap(), path));
        for (words, harm) in harms {
            harm(&state_dir);
            let message = refusal(&state_dir);
            assert!(message.contains(words) && message.contains("state.db"), "{words}: {message}");
            assert!(!message.contains("hush"), "{message}");
            backup.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
        }
        daemon.start_again();
        sandbox.wait_for_state("running");
        assert_eq!((list(&daemon), sleepers(&daemon)), (before, vec![process.clone()]));
    }
}

#[test]
fn a_log_that_sqlite_would_ignore_is_refused() {
    let mut daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "runtime": "attach" }));
    let token = daemon.api.post(&format!("{}/token", sandbox.path), json!({})).json(200)["token"].clone();
    daemon.stop(Signal::KILL);
    let path = daemon.state_dir().join("state.db-wal");
    let log = fs::read(&path).unwrap();
    // Its magic number, a salt, and the checksum.
    for offset in [0, 17, 31] {
        let mut damaged = log.clone();
        damaged[offset] ^= 1;
        fs::write(&path, damaged).unwrap();
        assert!(refusal(&daemon.state_dir()).contains("no valid header"));
    }
    fs::write(&path, log).unwrap();
    daemon.start_again();
    assert_eq!(sandbox.record()["token"], token);
}

#[test]
fn a_sandbox_on_the_hosts_network_still_needs_an_api_key() {
    let mut daemon = Daemon::with_key(&[]);
    daemon.create(json!({ "id": "insider", "command": ["sleep", "600"], "network_mode": "host" }));
    daemon.stop(Signal::TERM);
    let message = refusal(&daemon.state_dir());
    assert!(message.contains("insider") && message.contains("--api-key-file"), "{message}");
}

#[test]
fn an_upgrade_to_a_binary_that_cannot_read_the_store_is_given_up() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "runtime": "attach" }));
    let upgrade = || kill_process(Pid::from_raw(daemon.pid() as i32).unwrap(), Signal::USR2).unwrap();
    let store = Connection::open(daemon.state_dir().join("state.db")).unwrap();
    let version: i32 = store.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap();
    store.pragma_update(None, "user_version", 1000).unwrap();
    upgrade();
    eventually("it is given up", || daemon.log().contains("the upgrade is given up"));
    assert!(daemon.log().contains("version 1000"));

    store.pragma_update(None, "user_version", version).unwrap();
    let [path, elsewhere] = ["state.db", "moved"].map(|name| daemon.state_dir().join(name));
    fs::rename(&path, &elsewhere).unwrap();
    upgrade();
    eventually("it is given up again", || daemon.log().contains("every sandbox would be forgotten"));
    fs::rename(&elsewhere, &path).unwrap();

    let token = daemon.api.post(&format!("{}/token", sandbox.path), json!({})).json(200)["token"].clone();
    upgrade();
    eventually("the next one has started", || daemon.log().contains("sandboxes restored: 1"));
    assert_eq!(sandbox.record()["token"], token);
}
