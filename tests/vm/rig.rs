//! A host with a guest kernel, and a QEMU to which a test can add options.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ringway_vmm::image::{Kernel, Module};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Client, Daemon, cannot_run, descendants, names_in, ringway, wait_for};

/// An emulated guest takes seconds alone, and far longer beside other programs.
pub const SLOW: Duration = Duration::from_secs(200);

const NOBODY: u32 = 65534;

pub struct Host {
    pub kernel: PathBuf,
    qemu: PathBuf,
    folder: TempDir,
    /// Guests that boot side by side only slow each other.
    _turn: MutexGuard<'static, ()>,
}

impl Host {
    /// `version` is `oldest` or `newest`. `None` means that the calling test cannot run.
    pub fn new(version: &str) -> Option<Self> {
        static TURN: Mutex<()> = Mutex::new(());
        let kernel =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join("guest-kernels").join(version).join("vmlinuz");
        let (true, Ok(qemu)) = (kernel.exists(), ringway_vmm::qemu::find()) else {
            cannot_run("it needs QEMU and the guest kernels (scripts/test fetches them)");
            return None;
        };
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let host = Self { kernel, qemu, folder: TempDir::with_prefix("ringway-vm-").unwrap(), _turn };
        host.add_options("");
        Some(host)
    }

    /// The binary under test. If we are root it runs as another user, who gets this host's folder and kernel.
    pub fn unprivileged(&mut self) -> Command {
        // That user may be unable to enter the folder that it was built in.
        static BINARY: LazyLock<File> = LazyLock::new(|| File::open(ringway().get_program()).unwrap());
        if !geteuid().is_root() {
            return ringway();
        }
        let (kernel, package) = (Kernel::find(Some(&self.kernel)).unwrap(), self.kernel.with_file_name(""));
        let modules = Path::new("lib/modules").join(kernel.release());
        fs::create_dir_all(self.folder.path().join(&modules)).unwrap();
        let built_in = package.join(&modules).join("modules.builtin");
        for path in kernel.modules().iter().map(Module::path).chain([&*built_in]) {
            fs::copy(path, self.folder.path().join(&modules).join(path.file_name().unwrap())).unwrap();
        }
        self.kernel = self.path("vmlinuz");
        fs::copy(kernel.path(), &self.kernel).unwrap();
        chown(&self.folder, Some(NOBODY), None).unwrap();
        let mut command = Command::new(format!("/proc/self/fd/{}", BINARY.as_raw_fd()));
        command.arg0("ringway").env_clear().uid(NOBODY).gid(NOBODY);
        command
    }

    /// It belongs to whoever runs the binary.
    pub fn make_folder(&self, name: &str) -> PathBuf {
        let (path, owner) = (self.path(name), fs::metadata(&self.folder).unwrap().uid());
        fs::create_dir_all(&path).and_then(|()| chown(&path, Some(owner), None)).unwrap();
        path
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// From now on QEMU also gets a monitor, and these words of a shell's.
    pub fn add_options(&self, options: &str) {
        let (script, monitor) = (self.path("qemu-system-x86_64"), self.path("monitor"));
        let monitor = format!("-qmp unix:{},server=on,wait=off", monitor.display());
        fs::write(&script, format!("#!/bin/sh\nexec {} \"$@\" {monitor} {options}\n", self.qemu.display()))
            .unwrap();
        fs::set_permissions(script, Permissions::from_mode(0o755)).unwrap();
    }

    pub fn equip(&self, command: &mut Command) {
        command.env("PATH", format!("{}:/usr/bin:/bin", self.folder.path().display()));
        command.env("RINGWAY_KERNEL", &self.kernel).env("XDG_CACHE_HOME", self.path("cache"));
    }

    /// Its state dir is too long for a socket address, and has commas.
    pub fn state_dir(&self) -> PathBuf {
        self.path(&"state,x=y, ".repeat(12))
    }

    pub fn daemon(&self, flags: &[&str]) -> Daemon {
        let mut daemon = Daemon::with_command(|command| {
            self.equip(command.args(flags).arg("--state-dir").arg(self.state_dir()));
        });
        daemon.api = Client::with_patience(daemon.api.address(), SLOW);
        daemon
    }

    #[track_caller]
    pub fn assert_empty(&self, daemon: &Daemon) {
        assert_eq!(daemon.api.get("/v1/sandboxes").json(200), json!([]));
        assert_eq!(descendants(daemon.pid()), [0; 0]);
        assert_eq!(names_in(&self.state_dir().join("sandboxes")), [""; 0]);
        assert_eq!(names_in(daemon.folder()), ["log"]);
    }

    /// Gives a command of QEMU's machine protocol, and waits until it is done.
    #[track_caller]
    pub fn execute(&self, command: &str) {
        let monitor = wait_for("QEMU's monitor listens", || UnixStream::connect(self.path("monitor")).ok());
        monitor.set_read_timeout(Some(SLOW)).unwrap();
        let mut answers = (BufReader::new(&monitor).lines())
            .map(|line| serde_json::from_str::<Value>(&line.expect("QEMU answers")).unwrap())
            .filter(|message| message.get("return").or(message.get("error")).is_some());
        for command in ["qmp_capabilities", command] {
            writeln!(&monitor, "{}", json!({ "execute": command })).unwrap();
            assert_eq!(answers.next().unwrap().get("error"), None, "{command}");
        }
    }
}

/// The process below `parent` that has this name.
#[track_caller]
pub fn child_named(parent: u32, name: &str) -> u32 {
    let is_it = |pid: &u32| fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it.trim() == name);
    wait_for(&format!("{name} runs"), || descendants(parent).into_iter().find(is_it))
}

pub fn kill(pid: u32) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL).unwrap();
}
