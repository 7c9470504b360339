//! The outer machine: QEMU emulates a processor with AMD's virtualization, and its kernel's KVM uses that.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};

use ringway_vmm::image::{Kernel, Module};

use crate::image::{QEMU, Tree, bare_initramfs, kernel, run};
use crate::roles::{MODULES, PASSED};
use crate::support::Reaped;

/// In the order of loading. A kernel may lack the first two, or have them built in.
const KVM_MODULES: [&str; 4] = ["irqbypass", "ccp", "kvm", "kvm-amd"];

/// What QEMU's board loads.
const FIRMWARE: [&str; 3] = ["bios-256k.bin", "kvmvapic.bin", "linuxboot_dma.bin"];

pub fn run_cases() {
    let initramfs = files().pack();
    // QEMU ends with the test's thread even if that is killed.
    let mut qemu = Command::new("setpriv");
    qemu.args(["--pdeathsig", "KILL", "timeout", "15m", "setpriv", "--pdeathsig", "KILL", QEMU]);
    // QEMU 7.2 does not tell KVM when a nested guest turns XSAVE's parts on, and the guest's kernel complains.
    // AVX cannot work without it, and newer kernels use what is listed.
    let machine = "-nodefaults -nic none -display none -serial stdio -no-reboot -machine q35 -accel tcg \
        -cpu max,la57=off,xsave=off,avx=off,avx2=off -smp 1 -m 2048";
    qemu.args(machine.split(' ')).arg("-kernel").arg(kernel("newest")).arg("-initrd").arg(initramfs.path());
    // On a busy host the kernel's check of the timer can fail, and panic.
    qemu.args(["-append", "console=ttyS0 quiet no_timer_check panic=-1 -- outer"]);
    let mut qemu = Reaped(qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap());

    let mut passed = false;
    for line in BufReader::new(qemu.0.stdout.take().unwrap()).split(b'\n') {
        let line = String::from_utf8_lossy(&line.unwrap()).trim_end().to_owned();
        println!("| {line}");
        passed |= line.contains(PASSED);
    }
    assert!(passed, "the outer machine ended before its cases had passed");
}

/// What the cases need, each at the path that it has here. QEMU is under `/usr`.
fn files() -> Tree {
    let (tree, ringway) = (Tree::new(), Path::new(env!("CARGO_BIN_EXE_ringway")));
    tree.add_program(ringway, ringway);
    tree.add(&bare_initramfs());
    let qemu = ringway_vmm::qemu::find().unwrap();
    tree.add_program(&qemu, Path::new("/usr/bin").join(QEMU).as_path());
    let folders = run(Command::new(&qemu).args(["-L", "help"]));
    let firmware = folders.lines().flat_map(|folder| FIRMWARE.map(|name| Path::new(folder).join(name)));
    for path in firmware.filter(|path| path.exists()) {
        fs::copy(&path, tree.place(&Path::new("/usr/share/qemu").join(path.file_name().unwrap()))).unwrap();
    }
    for version in ["oldest", "newest"] {
        let (link, found) = (kernel(version), Kernel::find(Some(&kernel(version))).unwrap());
        let package = link.parent().unwrap().canonicalize().unwrap();
        let lists = run(Command::new("find").arg(package.join("lib/modules/")).args(["-name", "modules.*"]));
        let modules = found.modules().iter().map(Module::path);
        lists.lines().map(Path::new).chain(modules).chain([found.path()]).for_each(|path| tree.add(path));
        symlink(found.path(), tree.place(&link)).unwrap();
    }
    let modules = kernel("newest").with_file_name("lib/modules/");
    for (place, name) in KVM_MODULES.into_iter().enumerate() {
        let found = run(Command::new("find").arg(&modules).args(["-name", &format!("{name}.ko*")]));
        let Some(path) = found.lines().next() else { continue };
        let unpack = if path.ends_with(".zst") { "zstd" } else { "xz" };
        let copy = fs::File::create(tree.place(&Path::new(MODULES).join(place.to_string()))).unwrap();
        run(Command::new(unpack).args(["--decompress", "--stdout", "--force", path]).stdout(copy));
    }
    tree
}
