//! Acts out the host's changes to the workdir, so that file watchers in the guest hear of them.
//!
//! [`ringway_tunnel::changes`] says how.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use ringway_tunnel::changes::{self, Action};
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, Timespec, Timestamps};
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};

/// Changes within this time are merged, so an editor's several steps arrive as one.
const INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Changes {
    /// A mount of its own, which stays writable and is never covered.
    share: OwnedFd,
    steps: File,
}

impl Changes {
    /// The root must be the share, still writable, with nothing yet looked up in the workdir.
    /// `None` means that the server cannot watch, and it has said why.
    pub fn subscribe() -> Option<Self> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let share = open_tree(CWD, "/", flags).ok()?;
        let steps = fs::openat(&share, changes::FILE, OFlags::CLOEXEC, Mode::empty()).ok()?.into();
        Some(Self { share, steps })
    }

    /// Starts a thread, so the agent must have blocked its signals by now.
    pub fn relay(mut self) -> io::Result<()> {
        let relay = move || {
            let mut step = [0; changes::MAX_STEP_BYTES];
            while let Ok(length) = self.steps.read(&mut step) {
                match step[..length].split_first() {
                    // It fails if the folder has gone too, and a later step tells of that.
                    Some((action, path)) => drop(act(&self.share, *action, OsStr::from_bytes(path).as_ref())),
                    None => thread::sleep(INTERVAL),
                }
            }
        };
        thread::Builder::new().name("ringway-changes".into()).spawn(relay).map(drop)
    }
}

fn act(share: &OwnedFd, action: u8, path: &Path) -> Result<(), Errno> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    // Anywhere but on the share, these calls would be in earnest.
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let folder = fs::openat2(share, folder, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), within)?;
    let make_file = || fs::mknodat(&folder, name, FileType::RegularFile, Mode::empty(), 0);
    match Action::from_byte(action).ok_or(Errno::INVAL)? {
        action @ (Action::RemoveFile | Action::RemoveFolder) => {
            // This fails, but makes the kernel ask afresh which file has the name.
            let _ = make_file();
            let flags = if action == Action::RemoveFile { AtFlags::empty() } else { AtFlags::REMOVEDIR };
            fs::unlinkat(&folder, name, flags)
        }
        Action::MakeFile => make_file(),
        Action::MakeFolder => fs::mkdirat(&folder, name, Mode::empty()),
        Action::MakeLink => fs::symlinkat(".", &folder, name),
        action @ (Action::Write | Action::Touch) => {
            // A change of this time alone counts as a write.
            let time = |tv_nsec| Timespec { tv_sec: 0, tv_nsec };
            let times =
                Timestamps { last_access: time(fs::UTIME_OMIT), last_modification: time(fs::UTIME_NOW) };
            fs::utimensat(&folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            if action == Action::Write {
                let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
                fs::openat2(&folder, name, flags, Mode::empty(), within)?;
            }
            Ok(())
        }
    }
}
