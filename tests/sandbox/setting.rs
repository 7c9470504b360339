//! A user with a home and a workdir, who runs sandboxes.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::support::{python, wait_for};

const NOBODY: u32 = 65534;

/// `refused(function, *arguments)` gives the name of the error.
pub const PRELUDE: &str = "
import ctypes, errno, os, socket
libc = ctypes.CDLL(None, use_errno=True)
def refused(function, *arguments):
    try:
        return errno.errorcode[ctypes.get_errno()] if function(*arguments) == -1 else 'allowed'
    except OSError as error:
        return errno.errorcode[error.errno]
";

/// Run by descriptor, since another user may be unable to enter the folder that it was built in. Wrappers inherit it.
static BINARY: LazyLock<OwnedFd> =
    LazyLock::new(|| rustix::io::dup(File::open(env!("CARGO_BIN_EXE_ringway")).unwrap()).unwrap());

pub struct Setting {
    pub user: u32,
    folder: TempDir,
}

/// Runs `test` as the current user and, if that is root, also as one without privileges.
pub fn for_each_user(test: impl Fn(&Setting)) {
    let current = Setting::new();
    test(&current);
    if current.user == 0 {
        eprintln!("again as user {NOBODY}");
        test(&Setting::of(NOBODY));
    }
}

impl Setting {
    pub fn new() -> Self {
        Self::of(rustix::process::geteuid().as_raw())
    }

    fn of(user: u32) -> Self {
        // Not in /tmp, which a sandbox would not see anyway.
        let folder = TempDir::with_prefix_in("ringway-test-", "/var/tmp").unwrap();
        chown(folder.path(), Some(user), None).unwrap();
        let setting = Self { user, folder };
        setting.prepare("mkdir home work");
        setting
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().canonicalize().unwrap().join(relative)
    }

    pub fn read(&self, relative: &str) -> String {
        fs::read_to_string(self.path(relative)).unwrap()
    }

    /// Runs a shell script on the host, in the folder that holds `home` and `work`.
    #[track_caller]
    pub fn prepare(&self, script: &str) {
        outcome(self.command("sh").args(["-ec", script]).current_dir(self.path(""))).success();
    }

    /// A program run by this user, in `work`.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", self.path("home"));
        command.current_dir(self.path("work")).stdin(Stdio::null());
        if self.user != rustix::process::geteuid().as_raw() {
            command.uid(self.user).gid(self.user);
        }
        command
    }

    /// `ringway`, started by `wrapper` if there is one, which gets it as its last arguments.
    pub fn ringway(&self, wrapper: &[&str]) -> Command {
        let Some((program, arguments)) = wrapper.split_first() else {
            let mut ringway = self.command(&format!("/proc/self/fd/{}", BINARY.as_raw_fd()));
            ringway.arg0("ringway");
            return ringway;
        };
        let mut wrapped = self.command(program);
        wrapped.args(arguments).arg(format!("/proc/self/fd/{}", BINARY.as_raw_fd()));
        wrapped
    }

    /// `ringway run FLAGS -- COMMAND`.
    pub fn run(&self, flags: &[&str], command: &[&str]) -> Command {
        let mut run = self.ringway(&[]);
        run.args(["run", "--runtime", "process"]).args(flags).arg("--").args(command);
        run
    }

    /// `ringway run -- COMMAND`, started by `wrapper`.
    pub fn run_under(&self, wrapper: &[&str], command: &[&str]) -> Command {
        let mut run = self.ringway(wrapper);
        run.args(["run", "--runtime", "process", "--"]).args(command);
        run
    }

    /// The output of a shell script that succeeds in a sandbox.
    #[track_caller]
    pub fn shell(&self, flags: &[&str], script: &str) -> String {
        outcome(&mut self.run(flags, &["sh", "-ec", script])).success()
    }

    /// The output of a Python script that succeeds in a sandbox, after [`PRELUDE`].
    #[track_caller]
    pub fn python(&self, script: &str) -> String {
        outcome(&mut self.run(&[], &python(&format!("{PRELUDE}{script}")))).success()
    }
}

/// A program that is killed when a test fails before it ends.
pub struct Running(pub Child);

impl Running {
    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the program ends", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub output: String,
    pub errors: String,
}

#[track_caller]
pub fn outcome(command: &mut Command) -> Outcome {
    let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdout(files[0].try_clone().unwrap()).stderr(files[1].try_clone().unwrap());
    let code = Running(command.spawn().unwrap()).exit_code();
    let [output, errors] = files.map(|mut file| {
        let mut text = String::new();
        file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
        text
    });
    Outcome { code, output, errors }
}

impl Outcome {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.output
    }

    /// Asserts that the program failed, and that its standard error has all of `words`.
    #[track_caller]
    pub fn failure(&self, words: &[&str]) {
        assert!(self.code.is_some_and(|code| code != 0), "{self:#?}");
        assert!(words.iter().all(|word| self.errors.contains(word)), "expected {words:?} in {self:#?}");
    }
}
