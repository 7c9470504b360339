//! The kernels, and initramfs archives whose init is this program.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ringway_test_guest::MARKER;
use tempfile::{NamedTempFile, TempDir};

pub const QEMU: &str = "qemu-system-x86_64";

const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

/// One of those that `scripts/fetch-guest-kernel` unpacks.
pub fn kernel(version: &str) -> PathBuf {
    Path::new(SCRATCH).join("guest-kernels").join(version).join("vmlinuz")
}

/// It holds only this program.
pub fn bare_initramfs() -> PathBuf {
    Path::new(SCRATCH).join("kvm-initramfs")
}

/// An error says why the test cannot run.
pub fn prepare() -> Result<(), String> {
    if !cfg!(target_arch = "x86_64") {
        return Err("the VMM is for x86-64, and this machine is not".into());
    }
    for program in [QEMU, "cpio", "strip"] {
        let found = Command::new(program).arg("--version").output();
        found.map_err(|_| format!("{program} is missing (scripts/test installs it)"))?;
    }
    if !kernel("oldest").exists() {
        return Err("the guests' kernels are missing (scripts/test fetches them)".into());
    }
    Tree::new().pack().persist(bare_initramfs()).unwrap();
    Ok(())
}

/// The files of an initramfs.
pub struct Tree(TempDir);

impl Tree {
    pub fn new() -> Self {
        let tree = Self(TempDir::new_in(SCRATCH).unwrap());
        tree.add_program(&std::env::current_exe().unwrap(), Path::new("/init"));
        File::create(tree.place(Path::new(MARKER))).unwrap();
        tree
    }

    /// Where to write what the guest will see at `path`.
    pub fn place(&self, path: &Path) -> PathBuf {
        let place = self.0.path().join(path.strip_prefix("/").unwrap());
        fs::create_dir_all(place.parent().unwrap()).unwrap();
        place
    }

    /// The guest has it at the same path.
    pub fn add(&self, path: &Path) {
        fs::copy(path, self.place(path)).unwrap();
    }

    /// With its libraries.
    pub fn add_program(&self, source: &Path, path: &Path) {
        run(Command::new("strip").arg(source).arg("-o").arg(self.place(path)));
        let libraries = run(Command::new("ldd").arg(source));
        libraries
            .split_whitespace()
            .map(Path::new)
            .filter(|word| word.is_absolute())
            .for_each(|path| self.add(path));
    }

    pub fn pack(self) -> NamedTempFile {
        let archive = NamedTempFile::new_in(SCRATCH).unwrap();
        let pack = "find . -mindepth 1 | cpio --create --format=newc --owner=0:0 --quiet";
        run(Command::new("sh").args(["-c", pack]).current_dir(&self.0).stdout(archive.reopen().unwrap()));
        archive
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
