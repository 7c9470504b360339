//! Files of the test's own, and a server for them.

use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

use ringway_vmm::files::{self, Spec};
use ringway_vmm::process::Process;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tempfile::TempDir;

/// Holds `work/` and, beside it, `outside/file`. Hidden are `secret`, `work/deep/key` and `work/state/`.
pub struct Scene(TempDir);

impl Scene {
    pub fn new() -> Self {
        // A guest sees nothing of the host's `/tmp`.
        let scene = Self(TempDir::with_prefix_in("ringway-files-", "/var/tmp").unwrap());
        for folder in ["outside", "work/deep", "work/state"] {
            fs::create_dir_all(scene.at(folder)).unwrap();
        }
        for file in ["secret", "work/deep/key", "work/state/token"] {
            fs::write(scene.at(file), "hush").unwrap();
        }
        fs::write(scene.at("outside/file"), "outside").unwrap();
        scene
    }

    pub fn at(&self, path: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(path)
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.at(path)).unwrap()
    }

    pub fn spec(&self) -> Spec {
        Spec {
            hostname: "box".into(),
            workdir: self.at("work"),
            rootfs: None,
            hidden: ["secret", "work/deep/key", "work/state"].map(|path| self.at(path)).into(),
            listener: UnixListener::bind(self.at("socket")).unwrap(),
            errors: io::stderr().as_fd().try_clone_to_owned().unwrap(),
        }
    }

    pub fn serve(&self) -> Process {
        let (server, workdir) = files::spawn(self.spec()).unwrap();
        assert_eq!(workdir, self.at("work"));
        server
    }
}

/// The process's folder in `/proc`.
pub fn proc_of(process: &Process) -> PathBuf {
    let about = fs::read_to_string(format!("/proc/self/fdinfo/{}", process.pidfd().as_raw_fd())).unwrap();
    ["/proc", about.lines().find_map(|line| line.strip_prefix("Pid:\t")).unwrap()].iter().collect()
}

#[track_caller]
pub fn wait_until_readable(source: impl AsFd) {
    let patience = Timespec { tv_sec: 180, tv_nsec: 0 };
    assert_eq!(poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&patience)), Ok(1), "timed out");
}
