//! The initramfs, and an init that fails.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::{Command, ExitCode};

use ringway_vmm::image::{Plan, initramfs};

use crate::rig::{Rig, SLOW, kernel};
use crate::support::wait_for_within;

const AS_COPY: &str = "--replace-self-and-print-initramfs";

/// What a copy of this program does: the same as a daemon that has been upgraded while it runs.
pub fn main_if_copy() -> Option<ExitCode> {
    std::env::args().nth(1).filter(|argument| argument == AS_COPY)?;
    let path = std::env::current_exe().unwrap();
    fs::remove_file(&path).unwrap();
    fs::write(&path, "another program").unwrap();
    let plan = Plan { hostname: "box".into(), command: vec!["true".into()], ..Plan::default() };
    let mut archive = initramfs(&kernel("newest")?, &plan, &path.with_file_name("cache")).unwrap();
    io::copy(&mut archive, &mut io::stdout()).unwrap();
    Some(ExitCode::SUCCESS)
}

pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn holds_the_executable_that_runs() {
    let Some(_) = kernel("newest") else { return };
    let (folder, original) = (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), "/proc/self/exe");
    let path = |name| folder.path().join(name);
    // Written by another process: a thread of ours that forked meanwhile would keep the file busy.
    run(Command::new("cp").arg(std::env::current_exe().unwrap()).arg(path("copy")));
    run(Command::new(path("copy")).arg(AS_COPY).stdout(File::create(path("archive")).unwrap()));
    let unpack = "cpio --extract --quiet --file archive --nonmatching 'dev/*'";
    run(Command::new("sh").args(["-c", unpack]).current_dir(&folder));

    let size = |path: &Path| fs::metadata(path).unwrap().len();
    assert!(size(&path("ringway-init")) < size(Path::new(original)), "it has its debug sections");
    let tests = run(Command::new(path("ringway-init")).arg("--list").env("LD_LIBRARY_PATH", path("lib")));
    assert!(tests.contains("holds_the_executable_that_runs"));

    let plans =
        |path: &Path| String::from_utf8_lossy(&fs::read(path).unwrap()).matches(r#""seed":["#).count();
    let entries = Vec::from_iter(fs::read_dir(path("cache")).unwrap().map(|entry| entry.unwrap().path()));
    assert_eq!(entries.len(), 1);
    assert_eq!(plans(&entries[0]) + 1, plans(&path("archive")), "the plan is in the cache");
}

pub fn without_its_files_says_so_and_powers_off() {
    let Some(kernel) = kernel("oldest") else { return };
    let mut rig = Rig::new();
    rig.boot(&kernel, initramfs(&kernel, &rig.plan(&["true"]), &rig.path("cache")).unwrap());
    wait_for_within(SLOW, "the machine is off", || rig.has_ended().then_some(()));
    let console = rig.console();
    let ours = Vec::from_iter(console.lines().filter(|line| line.starts_with("ringway-init: ")));
    assert!(matches!(ours[..], [line] if line.contains("cannot mount the host's files")));
    assert!(console.contains("Power down") && !console.contains("panic"));
}
