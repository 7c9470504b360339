//! One run of QEMU, emulated and with no network card, whose vsock device is served at a vhost-user socket.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::image::{Image, QEMU};
use crate::support::{PATIENCE, wait_for};

const MEMORY_MIB: usize = 512;

#[derive(Clone, Copy)]
pub struct Shape {
    /// Further properties of the vsock device, each after a comma.
    pub device: &'static str,
    /// Each is a NUMA node, and a memory region for the backend.
    pub regions: usize,
    pub cpus: usize,
}

impl Shape {
    pub const USUAL: Self = Self { device: "", regions: 1, cpus: 1 };
}

/// Dropping it kills QEMU. A failing test prints the guest's console.
pub struct Machine {
    process: Child,
    folder: TempDir,
}

impl Machine {
    pub fn start(image: &Image, shape: Shape, vhost_user_socket: &str) -> Self {
        let folder = TempDir::with_prefix("ringway-qemu-").unwrap();
        let console = File::create(folder.path().join("console")).unwrap();
        // QEMU ends with the test's thread even if that is killed.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL", QEMU]);
        qemu.args(
            "-nodefaults -nic none -display none -serial stdio -accel tcg -cpu max -machine q35".split(' '),
        );
        qemu.args(["-smp", &shape.cpus.to_string(), "-m", &MEMORY_MIB.to_string()]);
        for region in 0..shape.regions {
            let size = MEMORY_MIB / shape.regions;
            qemu.args(["-object", &format!("memory-backend-memfd,id=memory{region},size={size}M,share=on")]);
            qemu.args(["-numa", &format!("node,memdev=memory{region}")]);
        }
        qemu.args(["-chardev", &format!("socket,id=vsock,path={vhost_user_socket}")]);
        qemu.args(["-device", &format!("vhost-user-vsock-pci,chardev=vsock{}", shape.device)]);
        qemu.args(["-qmp", "unix:monitor,server=on,wait=off"]).current_dir(folder.path());
        qemu.arg("-kernel").arg(&image.kernel).arg("-initrd").arg(&image.initramfs);
        // On a busy host the kernel's check of the timer can fail, and panic.
        qemu.args(["-append", "console=ttyS0 quiet no_timer_check"]);
        qemu.stdin(Stdio::null()).stdout(console.try_clone().unwrap()).stderr(console);
        Self { process: qemu.spawn().unwrap(), folder }
    }

    #[track_caller]
    pub fn assert_alive(&mut self) {
        assert_eq!(self.process.try_wait().unwrap(), None, "QEMU ended");
        assert!(!self.console().contains("Kernel panic"), "the guest's kernel panicked");
    }

    /// Gives a command of QEMU's machine protocol, and waits until it is done.
    #[track_caller]
    pub fn execute(&self, command: &str) {
        let path = self.folder.path().join("monitor");
        let monitor = wait_for("QEMU's monitor listens", || UnixStream::connect(&path).ok());
        monitor.set_read_timeout(Some(PATIENCE)).unwrap();
        let lines = BufReader::new(&monitor).lines();
        let mut answers = lines
            .map(|line| serde_json::from_str::<Value>(&line.expect("QEMU answers")).unwrap())
            .filter(|message| message.get("return").or(message.get("error")).is_some());
        for command in ["qmp_capabilities", command] {
            writeln!(&monitor, "{}", json!({ "execute": command })).unwrap();
            assert_eq!(answers.next().unwrap().get("error"), None, "{command}");
        }
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("console")).unwrap_or_default())
            .into_owned()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the guest's console:\n{}", self.console());
        }
    }
}
