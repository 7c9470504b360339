//! `ringway run`, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod command;
mod outbound;
mod ports;
mod previews;
mod terminal;

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use serde_json::Value;
use support::{Reaped, descendants, eventually, is_alive, names_in, ringway, send_signal, wait_for};
use tempfile::TempDir;

/// These tests are of that runtime, also where `auto` would choose another.
const PROCESS: [&str; 2] = ["--runtime", "process"];

/// A `ringway run` in a folder of its own, with a pipe for input and files for output.
struct Run {
    child: Reaped,
    folder: TempDir,
}

impl Run {
    fn start(flags: &[&str], command: &[&str]) -> Self {
        let runtime = if flags.contains(&"--runtime") { &[][..] } else { &PROCESS };
        Self::spawn(ringway(), |run| _ = run.args(runtime).args(flags).arg("--").args(command))
    }

    fn with_command(command: Command, finish: impl FnOnce(&mut Command)) -> Self {
        Self::spawn(command, |run| finish(run.args(PROCESS)))
    }

    fn spawn(mut command: Command, finish: impl FnOnce(&mut Command)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let at = |name| folder.path().join(name);
        ["work", "tmp"].into_iter().for_each(|name| fs::create_dir(at(name)).unwrap());
        command.arg("run").current_dir(at("work")).env("TMPDIR", at("tmp")).stdin(Stdio::piped());
        finish(command.stdout(File::create(at("out")).unwrap()).stderr(File::create(at("err")).unwrap()));
        Self { child: Reaped(command.spawn().unwrap()), folder }
    }

    fn output(&self) -> String {
        fs::read_to_string(self.folder.path().join("out")).unwrap()
    }

    fn errors(&self) -> String {
        fs::read_to_string(self.folder.path().join("err")).unwrap()
    }

    fn send(&mut self, text: &str) {
        self.child.0.stdin.as_ref().unwrap().write_all(text.as_bytes()).unwrap();
    }

    fn signal(&self, signal: rustix::process::Signal) {
        send_signal(&self.child.0, signal);
    }

    #[track_caller]
    fn wait_for_output(&self, text: &str) {
        eventually(&format!("it prints {text:?}"), || self.output().contains(text));
    }

    /// The events of `--json` so far that have this name.
    fn events(&self, name: &str) -> Vec<Value> {
        let errors = self.errors();
        let lines = errors.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        lines
            .map(|line| serde_json::from_str::<Value>(line).expect(line))
            .filter(|line| line["event"] == name)
            .collect()
    }

    /// The host address in the event with this name and index.
    #[track_caller]
    fn wait_for_event(&self, name: &str, index: usize) -> SocketAddr {
        wait_for(&format!("it reports {name}"), || {
            self.events(name).get(index)?["host"].as_str()?.parse().ok()
        })
    }

    /// Waits for the end, asserts that nothing is left, and returns the exit code.
    #[track_caller]
    fn finish(&mut self) -> i32 {
        let processes = descendants(self.child.0.id());
        let status = wait_for("it ends", || self.child.0.try_wait().unwrap());
        assert!(!processes.into_iter().any(is_alive));
        assert_eq!(names_in(&self.folder.path().join("tmp")), [""; 0]);
        status.code().expect("no signal killed it")
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("its standard error:\n{}", self.errors());
        }
    }
}
