//! One emulated guest. Those of two lanes differ only in one device, and in the relay that init starts.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;
use tempfile::TempDir;

use super::image;
use crate::daemon::GUEST_PORT;
use crate::deadline::{Deadline, pause};
use crate::lanes::{Binaries, programs};
use crate::process::Process;

const QEMU: &str = "qemu-system-x86_64";
const BOARD: &str = "-nodefaults -no-user-config -display none -no-reboot -serial stdio
    -accel tcg,tb-size=256 -cpu max,la57=off -smp 1 -m 512M
    -object memory-backend-memfd,id=memory,size=512M,share=on -machine q35,memory-backend=memory";
/// A busy host, or a rest, would look to the kernel like a broken timer or a hang.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet panic=-1 cryptomgr.notests
    no_timer_check tsc=reliable nosoftlockup rcupdate.rcu_cpu_stall_suppress=1";
const BOOT_TIMEOUT: Duration = Duration::from_secs(180);

pub fn needs() -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the guest runs this machine's programs, and is x86-64");
    [QEMU, "busybox", "socat", "strip"].into_iter().try_for_each(programs::need)?;
    image::kernel().and(image::agent()).map(drop)
}

/// QEMU's options for a vsock device that is served at `socket`.
pub fn vsock_device(socket: &Path) -> [String; 4] {
    let socket = format!("socket,id=vsock,path={}", socket.display());
    ["-chardev", &socket, "-device", "vhost-user-vsock-pci,chardev=vsock"].map(String::from)
}

pub struct Machine {
    qemu: Process,
    _folder: TempDir,
}

impl Machine {
    /// Returns once init has started the app and `relay`, which `init.sh` knows by that name.
    pub fn boot(binaries: &Binaries, device: &[String], relay: &str) -> Result<Self> {
        let folder = TempDir::with_prefix("ringway-perf-")?;
        let mut command = Command::new(programs::find(QEMU)?);
        command.args(BOARD.split_whitespace()).args(device);
        command.arg("-kernel").arg(image::kernel()?);
        command.arg("-initrd").arg(image::initramfs(binaries, folder.path())?);
        let arguments = Vec::from_iter(KERNEL_ARGUMENTS.split_whitespace()).join(" ");
        command.args(["-append", &format!("{arguments} relay={relay} port={GUEST_PORT}")]);
        let mut qemu = Process::start(&mut command)?;
        let deadline = Deadline::after(BOOT_TIMEOUT);
        while !qemu.output().contains("The guest is up") {
            ensure!(
                qemu.is_running() && deadline.is_ahead()?,
                "the guest did not boot: {}",
                qemu.last_words()
            );
            pause(Duration::from_millis(50))?;
        }
        Ok(Self { qemu, _folder: folder })
    }

    pub fn last_words(&self) -> String {
        self.qemu.last_words()
    }

    /// A signal, unlike the monitor's `stop`, leaves the vhost-user device running and none the wiser.
    pub fn set_resting(&self, resting: bool) {
        self.qemu.signal(if resting { Signal::STOP } else { Signal::CONT });
    }
}
