//! The programs that these tests need, and running them.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::{PATIENCE, Reaped, cannot_run, wait_for_within};

/// Where `scripts/fetch-test-tools` installs. Sandboxes get it as their workdir, and so see it even under `/tmp`.
pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("tools")
}

/// The Python that has the pinned packages.
pub fn python() -> PathBuf {
    folder().join("python/bin/python")
}

/// Whether `programs` and what every test here needs are installed. If not, the caller returns.
#[track_caller]
pub fn are_installed(programs: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_missing = |program: &&&str| !std::env::split_paths(&path).any(|it| it.join(program).exists());
    let missing = programs.iter().chain(&["curl", "node", "openssl"]).find(is_missing).copied();
    let missing = missing.or((!folder().join("stamp").exists()).then_some("the folder of test tools"));
    missing.inspect(|missing| cannot_run(&format!("{missing} is missing (use scripts/test)"))).is_none()
}

/// Runs `command`, which must succeed in good time, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdin(Stdio::null()).stdout(files[0].try_clone().unwrap()).stderr(files[1].try_clone().unwrap());
    let name = command.get_program().display().to_string();
    let mut child = Reaped(command.spawn().unwrap());
    // Longer than a client's own patience, whose failure says more.
    let status = wait_for_within(PATIENCE * 3, &format!("{name} ends"), || child.0.try_wait().unwrap());
    let [stdout, stderr] = files.map(text_of);
    assert!(status.success(), "{name} ended with {status}:\n{stdout}\n{stderr}");
    stdout
}

fn text_of(mut file: File) -> String {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}
