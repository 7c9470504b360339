//! The guest's files: the host's share as the root, and the guest's own file systems over it.
//!
//! The host decides what can be read and written. The flags here only let programs see that beforehand.

use std::ffi::CStr;
use std::os::unix::fs::{chown, chroot, symlink};
use std::path::Path;
use std::{fs, io};

use ringway_tunnel::boot::Boot;
use ringway_tunnel::stdio::End;
use rustix::fs::{CWD, Mode};
use rustix::mount::{
    MountFlags, MoveMountFlags, OpenTreeFlags, mount, mount_move, mount_remount, move_mount, open_tree,
};
use rustix::process::{chdir, umask};

use super::Context;
use super::changes::Changes;
use super::log::Log;

const INERT: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);
const NO_PROGRAMS: MountFlags = MountFlags::NOSUID.union(MountFlags::NOEXEC);
const READ_ONLY: MountFlags = INERT.union(MountFlags::BIND).union(MountFlags::RDONLY);

const OWN: [(&str, &str, MountFlags, &CStr); 7] = [
    ("/proc", "proc", INERT.union(NO_PROGRAMS), c""),
    ("/sys", "sysfs", INERT.union(NO_PROGRAMS), c""),
    ("/dev", "devtmpfs", NO_PROGRAMS, c"mode=0755"),
    ("/dev/pts", "devpts", NO_PROGRAMS, c"mode=0620,ptmxmode=0666"),
    ("/dev/shm", "tmpfs", INERT, c"mode=1777"),
    ("/tmp", "tmpfs", INERT, c"mode=1777"),
    ("/run", "tmpfs", INERT, c"mode=0755"),
];

const LINKS: [(&str, &str); 4] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
];

/// Leaves the initramfs for good, and ends up in the workdir.
pub(super) fn enter_root(boot: &Boot) -> io::Result<(Option<Changes>, Option<Log>)> {
    umask(Mode::from_raw_mode(0o022));
    switch_to(&boot.files_tag).context("mount the host's files over virtio-fs")?;
    let changes = Changes::subscribe();
    let log = boot.plan.stdio.ends.contains(&End::Log).then(Log::open).transpose().context("open the log")?;

    // A mount of its own, which stays writable and can be put back on top of those that are about to cover it.
    let workdir = Path::new(&boot.plan.workdir);
    let action = format!("enter the workdir {}", workdir.display());
    let flags =
        OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_RECURSIVE;
    let copy = open_tree(CWD, workdir, flags).context(&action)?;
    mount_remount("/", READ_ONLY, "").context("make the root read-only")?;

    for (place, kind, flags, options) in OWN {
        make_folders(Path::new(place))
            .and_then(|()| Ok(mount(kind, place, kind, flags, options)?))
            .context(format_args!("mount {place}"))?;
    }
    LINKS.iter().try_for_each(|(link, target)| symlink(target, link)).context("make the links in /dev")?;
    chown("/run", Some(boot.user), Some(boot.group)).context("give /run to the user")?;

    make_folders(workdir).context(&action)?;
    move_mount(&copy, "", CWD, workdir, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).context(&action)?;
    chdir(workdir).context(&action)?;
    Ok((changes, log))
}

/// The initramfs cannot be unmounted, so the new root goes on top of it.
fn switch_to(tag: &str) -> io::Result<()> {
    fs::create_dir("/share")?;
    mount(tag, "/share", "virtiofs", INERT, None)?;
    chdir("/share")?;
    mount_move(".", "/")?;
    chroot(".")
}

fn make_folders(path: &Path) -> io::Result<()> {
    if path.is_dir() { Ok(()) } else { fs::create_dir_all(path) }
}
