//! The real `vhost-device-vsock`, which serves the guest's device and offers Firecracker's hybrid socket.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::support::{Reaped, cannot_run, eventually};

/// Dropping it kills the device. A failing test prints its log.
pub struct HybridDevice {
    process: Option<Reaped>,
    folder: PathBuf,
    /// Each run gives the guest another context id.
    guest_cid: u32,
}

fn program() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("vhost-device-vsock/bin/vhost-device-vsock")
}

impl HybridDevice {
    /// It is not started yet. `None` means that the calling test cannot run, which has been said.
    pub fn new(folder: &Path) -> Option<Self> {
        if !program().exists() {
            cannot_run("vhost-device-vsock is missing (scripts/test builds it)");
            return None;
        }
        Some(Self { process: None, folder: folder.into(), guest_cid: 41 })
    }

    pub fn hybrid_socket(&self) -> PathBuf {
        self.folder.join("v.sock")
    }

    /// Ends any earlier run, and returns the vhost-user socket of a new one.
    pub fn restart(&mut self) -> String {
        (self.process, self.guest_cid) = (None, self.guest_cid + 1);
        let socket = self.folder.join(format!("vhost-user-{}.sock", self.guest_cid));
        let log = File::options().create(true).append(true).open(self.folder.join("device-log")).unwrap();
        let mut device = Command::new("setpriv");
        device
            .args(["--pdeathsig", "KILL"])
            .arg(program())
            .args(["--guest-cid", &self.guest_cid.to_string()]);
        device.arg("--socket").arg(&socket).arg("--uds-path").arg(self.hybrid_socket());
        device.env("RUST_LOG", "warn").stdin(Stdio::null()).stderr(log);
        self.process = Some(Reaped(device.spawn().unwrap()));
        eventually("vhost-device-vsock listens", || socket.exists());
        socket.into_os_string().into_string().unwrap()
    }
}

impl Drop for HybridDevice {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.folder.join("device-log")).unwrap_or_default();
            eprintln!("vhost-device-vsock's log (a timeout or `WouldBlock` above is a stall):\n{log}");
        }
    }
}
