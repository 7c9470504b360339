//! Builds the files that a sandbox sees.
//!
//! The hidden paths are masked first, in this namespace's private copy of the host's mounts. Every tree
//! copied from there carries the masks, whether it becomes the root or the workdir. Mounts are placed by
//! descriptor and no symbolic link is followed, so nothing in a rootfs or workdir can redirect one.

mod aliases;
mod layout;
mod mounts;
mod names;
mod plan;
mod root;
mod sockets;
mod system;

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{chroot, fchdir, pivot_root, umask};

use self::layout::Layout;
pub(super) use self::mounts::copy_of;
use self::mounts::{INERT, READ_ONLY, Scratch, attach, copy, locate, make_folders};
pub(crate) use self::plan::View;
pub(super) use self::plan::absolute;
use super::channel::Plan;
use super::error::{Context, Error};
use super::sys::restrict_mounts;

/// Replaces this process's root with the sandbox's, and returns the workdir's path in it.
pub(super) fn build(plan: &Plan) -> Result<PathBuf, Error> {
    let layout = Layout::resolve(&plan.view)?;
    assemble(layout, &plan.view.hostname, plan.host_network, Some(system::Parts::gather(plan)?))
}

/// As [`build`], but the sandbox's own folders are read-only, and empty except for the way to the workdir.
pub(super) fn build_bare(view: &View) -> Result<PathBuf, Error> {
    assemble(Layout::resolve(view)?, &view.hostname, false, None)
}

fn assemble(
    layout: Layout,
    hostname: &str,
    host_network: bool,
    system: Option<system::Parts>,
) -> Result<PathBuf, Error> {
    let users_mask = umask(Mode::empty());
    let scratch = Scratch::mount().context("mount a tmpfs")?;

    for path in &layout.masked {
        let masked = locate(CWD, path).and_then(|place| scratch.mask(&place));
        masked.context(format_args!("hide {}", path.display()))?;
    }
    for path in &layout.sockets {
        match locate(CWD, path).and_then(|place| scratch.mask(&place)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            masked => masked.context(format_args!("hide the socket {}", path.display()))?,
        }
    }
    let root = root::assemble(&scratch, &layout, hostname, host_network)
        .context(format_args!("show {} as the sandbox's root", layout.root.display()))?;
    if let Some(system) = system {
        system.mount(&scratch, &root)?;
    }
    share_workdir(&scratch, &layout, &root).context(format_args!("share {}", layout.workdir.display()))?;
    switch_to(&root).context("switch to the sandbox's root")?;

    umask(users_mask);
    Ok(layout.workdir)
}

fn share_workdir(scratch: &Scratch, layout: &Layout, root: &OwnedFd) -> io::Result<()> {
    let source = locate(CWD, &layout.workdir)?;
    let mut place = make_folders(root, &layout.workdir)?;

    // The kernel refuses to rename or remove what is a mount point anywhere in the namespace. So the pins
    // go on a copy of the workdir that the real one then covers, where they are in nobody's way.
    if !layout.pinned.is_empty() {
        let underlay = copy(&source)?;
        attach(&underlay, &place)?;
        for path in layout.pinned.iter().rev() {
            scratch.mask(&locate(&underlay, path)?)?;
        }
        place = underlay;
    }

    let workdir = copy(&source)?;
    restrict_mounts(&workdir, INERT)?;
    attach(&workdir, &place)?;
    if let Ok(path) = layout.root.strip_prefix(&layout.workdir) {
        let rootfs = locate(&workdir, path)?;
        mounts::bind(&rootfs, &rootfs, READ_ONLY)?;
    }
    Ok(())
}

fn switch_to(root: &OwnedFd) -> Result<(), Errno> {
    fchdir(root)?;
    match pivot_root(".", ".") {
        Ok(()) => unmount(".", UnmountFlags::DETACH),
        // An initramfs cannot be pivoted away. A chroot holds as well, since leaving one takes a capability.
        Err(Errno::INVAL) => chroot("."),
        Err(error) => Err(error),
    }
}

/// `path` without its leading slash.
fn relative(path: &Path) -> &Path {
    path.strip_prefix("/").unwrap_or(path)
}
