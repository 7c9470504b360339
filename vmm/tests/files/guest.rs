//! A stock kernel under QEMU that has the share as its root, and a shell on its console as process 1.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use ringway_vmm::machine::FILES_TAG;

use crate::scene::{Scene, wait_until_readable};

const QEMU: &str = "qemu-system-x86_64";
const DONE: &str = "-- done --";

/// Dropping it kills QEMU.
pub struct Guest {
    qemu: Child,
    console: BufReader<ChildStdout>,
}

impl Guest {
    /// `None` means that the test cannot run, which has been said.
    pub fn boot(scene: &Scene) -> Option<Self> {
        let kernel = Path::new(env!("CARGO_TARGET_TMPDIR")).join("guest-kernels/newest");
        if let Err(reason) = check(&kernel) {
            assert!(std::env::var_os("CI").is_none(), "this test must run in CI, but {reason}");
            let _ = writeln!(io::stderr(), "\nNOT RUN: a real guest: {reason}");
            return None;
        }
        // QEMU ends with the test's thread even if that is killed.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL", QEMU]).current_dir(scene.at(""));
        qemu.args(
            "-nodefaults -no-reboot -nic none -display none -serial stdio -accel tcg -cpu max".split(' '),
        );
        qemu.args("-object memory-backend-memfd,id=memory,size=512M,share=on".split(' '));
        qemu.args("-machine q35,memory-backend=memory -chardev socket,id=files,path=socket".split(' '));
        qemu.args(["-device", &format!("vhost-user-fs-pci,chardev=files,tag={FILES_TAG}")]);
        qemu.arg("-kernel").arg(kernel.join("vmlinuz")).arg("-append").arg(format!(
            "console=ttyS0 loglevel=1 no_timer_check panic=-1 rootfstype=virtiofs root={FILES_TAG} rw \
             PS1=ready TERM=dumb init=/bin/sh"
        ));
        let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut guest = Self { console: BufReader::new(qemu.stdout.take().unwrap()), qemu };
        guest.read_through("ready");
        guest.run("stty -echo -onlcr; PS1= PS2=; export PATH=/usr/sbin:/usr/bin:/sbin:/bin");
        guest.run("mount -t proc proc /proc; mount -t devtmpfs dev /dev");
        Some(guest)
    }

    /// Returns what the script wrote, to either stream.
    pub fn run(&mut self, script: &str) -> String {
        let (start, end) = DONE.split_at(4);
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{{ {script}\n}} 2>&1; printf '%s%s' '{start}' '{end}'")
            .unwrap();
        self.read_through(DONE).trim_end().into()
    }

    fn read_through(&mut self, marker: &str) -> String {
        let mut text = Vec::new();
        while !text.ends_with(marker.as_bytes()) {
            if self.console.buffer().is_empty() {
                wait_until_readable(self.console.get_ref());
            }
            let byte = self.console.fill_buf().unwrap().first().copied();
            text.push(byte.unwrap_or_else(|| panic!("QEMU ended: {}", String::from_utf8_lossy(&text))));
            self.console.consume(1);
        }
        String::from_utf8_lossy(&text[..text.len() - marker.len()]).into()
    }
}

fn check(kernel: &Path) -> Result<(), &'static str> {
    Command::new(QEMU).arg("--version").output().map_err(|_| "QEMU is missing (scripts/test installs it)")?;
    let boot =
        fs::read_dir(kernel.join("boot")).map_err(|_| "the kernel is missing (scripts/test fetches it)")?;
    let mut texts = boot.flatten().filter_map(|file| fs::read_to_string(file.path()).ok());
    texts
        .any(|text| text.contains("CONFIG_VIRTIO_FS=y"))
        .then_some(())
        .ok_or("the kernel has no virtio-fs built in")
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
