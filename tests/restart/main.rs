//! The daemon's store, through the real binary: what comes back after a restart, and what is refused.

#[path = "../support/mod.rs"]
mod support;

mod addresses;
mod full_disk;
mod grants;
mod kills;
mod model;
mod records;
mod refusals;
mod slow_workdir;

use std::fs;
use std::path::Path;

use rusqlite::Connection;
use serde_json::Value;
use support::{Daemon, names_in};

const SANDBOXES: &str = "/v1/sandboxes";

#[track_caller]
fn list(daemon: &Daemon) -> Vec<Value> {
    daemon.api.get(SANDBOXES).json(200).as_array().unwrap().clone()
}

#[track_caller]
fn ids(daemon: &Daemon) -> Vec<String> {
    list(daemon).iter().map(|record| record["id"].as_str().unwrap().to_owned()).collect()
}

/// Another test may hold a port for a moment when its daemon wants it back.
fn without_port_faults(mut record: Value) -> Value {
    let fields = record.as_object_mut().unwrap();
    fields.retain(|name, _| !name.ends_with("_fault"));
    for forward in fields["forwards"].as_array_mut().unwrap() {
        forward.as_object_mut().unwrap().remove("fault");
    }
    record
}

/// Runs `sql` on the store of a daemon that is down.
fn edit(state_dir: &Path, sql: &str) {
    Connection::open(state_dir.join("state.db")).unwrap().execute_batch(sql).unwrap();
}

/// The workdirs that the daemon has made.
fn workdirs(daemon: &Daemon) -> Vec<String> {
    names_in(daemon.folder()).into_iter().filter(|name| name.starts_with("ringway-")).collect()
}

/// A command that waits, and that [`sleepers`] finds by its `name`.
fn sleeper(daemon: &Daemon, name: &str) -> Value {
    let marker = format!("{}:{name}", daemon.folder().display());
    serde_json::json!(["bash", "-c", "exec -a \"$0\" sleep 600", marker])
}

/// The name and process id of each of this daemon's [`sleeper`]s, in order.
fn sleepers(daemon: &Daemon) -> Vec<(String, u32)> {
    let prefix = format!("{}:", daemon.folder().display());
    let sleeper = |entry: fs::DirEntry| {
        let line = fs::read_to_string(entry.path().join("cmdline")).ok()?;
        let name = line.strip_prefix(&prefix)?.split('\0').next()?;
        Some((name.to_owned(), entry.file_name().to_str()?.parse().ok()?))
    };
    let mut found = Vec::from_iter(fs::read_dir("/proc").unwrap().flatten().filter_map(sleeper));
    found.sort();
    found
}
