//! The workdir of a sandbox that names none: a new, empty folder that goes when the sandbox does.

use std::ffi::{CStr, CString};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Dir, Mode, OFlags, chmod, openat, renameat, unlinkat};
use rustix::io::Errno;
use rustix::process::geteuid;
use tokio::sync::oneshot;

use crate::error::{Context, Result};
use crate::sandbox::Id;
use crate::secret::random_hex;

/// A path that nobody can guess. It is stored before the folder is made.
pub(super) fn choose(id: &Id) -> Result<PathBuf> {
    let name = format!("ringway-{id}-{}", random_hex::<6>()?);
    std::path::absolute(std::env::temp_dir().join(name)).context("find $TMPDIR")
}

pub(super) fn create(path: &Path) -> Result<()> {
    DirBuilder::new().mode(0o700).create(path).context("make a workdir in $TMPDIR")
}

/// It has a thread of its own, since the process would wait for one of the runtime's before it exits.
pub(super) async fn remove(path: PathBuf) {
    let ((answer, answered), copy) = (oneshot::channel(), path.clone());
    let work = move || _ = answer.send(remove_if_ours(&copy));
    let outcome = match std::thread::Builder::new().name("ringway-remove".into()).spawn(work) {
        Ok(_) => answered.await.unwrap_or_else(|error| Err(io::Error::other(error))),
        Err(error) => Err(error),
    };
    if let Err(error) = outcome {
        tracing::warn!("cannot remove {}: {error}", path.display());
    }
}

/// It may never have been made. After a reboot, anyone may have made another with its name.
fn remove_if_ours(path: &Path) -> io::Result<()> {
    let is_ours = |status: fs::Metadata| status.is_dir() && status.uid() == geteuid().as_raw();
    if path.symlink_metadata().is_ok_and(is_ours) {
        fs::remove_dir(path).or_else(|_| remove_tree(path))?;
    }
    Ok(())
}

/// The guest chose the tree's depth and modes, so this does not recurse: it empties each folder at the
/// top by moving the folders in it up.
fn remove_tree(path: &Path) -> io::Result<()> {
    let top = unlock(CWD, path)?;
    let (prefix, mut moved) = (random_hex::<8>().map_err(io::Error::other)?, 0_u64);
    loop {
        each_folder(&top, |name| {
            let folder = unlock(&top, name)?;
            each_folder(&folder, |inner| {
                moved += 1;
                // Moving a folder writes to it.
                unlock(&folder, inner)?;
                Ok(renameat(&folder, inner, &top, format!("{prefix}-{moved}"))?)
            })?;
            Ok(unlinkat(&top, name, AtFlags::REMOVEDIR)?)
        })?;
        match fs::remove_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            result => return result,
        }
    }
}

/// Removes all in `folder` but its folders, and calls `visit` with each of those.
fn each_folder(folder: &OwnedFd, mut visit: impl FnMut(&CStr) -> io::Result<()>) -> io::Result<()> {
    for entry in Dir::new(openat(folder, c".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?)? {
        let name = CString::from(entry?.file_name());
        if ![c".", c".."].contains(&&*name) {
            match unlinkat(folder, &name, AtFlags::empty()) {
                Err(Errno::ISDIR) => visit(&name)?,
                result => result?,
            }
        }
    }
    Ok(())
}

/// Opens a folder, never through a link, and gives its owner every right to it.
fn unlock(parent: impl AsFd, name: impl rustix::path::Arg) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let folder = openat(parent, name, flags, Mode::empty())?;
    chmod(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&folder)), Mode::RWXU)?;
    Ok(folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deep_locked_tree_goes_and_what_it_links_to_stays() {
        let (outside, path) = (tempfile::tempdir().unwrap(), choose(&"deep".parse().unwrap()).unwrap());
        create(&path).unwrap();
        fs::write(outside.path().join("kept"), "").unwrap();
        let mut folder = unlock(CWD, &path).unwrap();
        for _ in 0..1000 {
            rustix::fs::symlinkat(outside.path(), &folder, "link").unwrap();
            rustix::fs::mkdirat(&folder, "locked", Mode::empty()).unwrap();
            rustix::fs::mkdirat(&folder, "deeper", Mode::RWXU).unwrap();
            folder = unlock(&folder, "deeper").unwrap();
        }
        remove_tree(&path).unwrap();
        assert!(!path.exists() && outside.path().join("kept").exists());
    }
}
