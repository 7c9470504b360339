//! What the guest boots: a stock kernel, and an initramfs with the agent, the app and `ringway`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use ringway_test_guest::{MARKER, MODULES};
use ringway_vmm::image::Kernel;
use tempfile::{NamedTempFile, TempDir};

use crate::support::cannot_run;

pub const QEMU: &str = "qemu-system-x86_64";

const TARGET: &str = "x86_64-unknown-linux-gnu";
const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

pub struct Image {
    pub kernel: PathBuf,
    pub initramfs: PathBuf,
}

impl Image {
    /// Builds it once for all tests. `None` means that the calling test cannot run, which has been said.
    pub fn get() -> Option<&'static Self> {
        static IMAGE: LazyLock<Result<Image, String>> = LazyLock::new(build);
        IMAGE.as_ref().inspect_err(|reason| cannot_run(reason)).ok()
    }
}

fn build() -> Result<Image, String> {
    if !cfg!(target_arch = "x86_64") {
        return Err("the guest is x86-64, and this machine is not".into());
    }
    for program in [QEMU, "cpio", "strip"] {
        let found = Command::new(program).arg("--version").output();
        found.map_err(|_| format!("{program} is missing (scripts/test installs it)"))?;
    }
    let kernel = Path::new(SCRATCH).join("guest-kernels/newest/vmlinuz");
    if !kernel.exists() {
        return Err("the guest's kernel is missing (scripts/test fetches it)".into());
    }
    let kernel = Kernel::find(Some(&kernel)).unwrap();

    let folder = TempDir::new_in(SCRATCH).unwrap();
    let root = folder.path();
    let (programs, ringway) = (build_static_programs(), Path::new(env!("CARGO_BIN_EXE_ringway")));
    for (source, name) in [
        (programs.join("ringway-test-guest"), "init"),
        (programs.join("ringway-agent"), "ringway-agent"),
        (ringway.to_owned(), "ringway"),
    ] {
        run(Command::new("strip").arg(source).arg("-o").arg(root.join(name)));
    }
    for library in run(Command::new("ldd").arg(ringway)).split_whitespace() {
        if let Some(relative) = library.strip_prefix('/') {
            fs::create_dir_all(root.join(relative).parent().unwrap()).unwrap();
            fs::copy(library, root.join(relative)).unwrap();
        }
    }
    fs::create_dir(root.join(&MODULES[1..])).unwrap();
    for (place, module) in kernel.modules().iter().enumerate() {
        fs::write(root.join(&MODULES[1..]).join(format!("{place:03}")), module.read().unwrap()).unwrap();
    }
    fs::create_dir_all(root.join("home")).unwrap();
    File::create(root.join(&MARKER[1..])).unwrap();

    // Another test process may be booting the last one, so it is replaced and not overwritten.
    let (archive, initramfs) =
        (NamedTempFile::new_in(SCRATCH).unwrap(), Path::new(SCRATCH).join("initramfs"));
    let pack = "find . -mindepth 1 | cpio --create --format=newc --owner=0:0 --quiet";
    run(Command::new("sh").args(["-c", pack]).current_dir(root).stdout(archive.reopen().unwrap()));
    archive.persist(&initramfs).unwrap();
    Ok(Image { kernel: kernel.path().into(), initramfs })
}

/// Returns their folder. Naming the target keeps them apart from the ordinary build.
fn build_static_programs() -> PathBuf {
    let target_dir = Path::new(SCRATCH).parent().unwrap();
    let mut cargo = Command::new("timeout");
    cargo.args(["20m", env!("CARGO"), "build", "--locked", "--bins", "--target", TARGET]);
    cargo.args(["--package", "ringway-agent", "--package", "ringway-test-guest"]);
    cargo.arg("--target-dir").arg(target_dir).current_dir(env!("CARGO_MANIFEST_DIR"));
    run(cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static"));
    target_dir.join(TARGET).join("debug")
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
