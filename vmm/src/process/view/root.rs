//! The read-only root: the host's files or a rootfs, with room for the sandbox's own mounts.
//!
//! A rootfs may lack a mount point or have a link in its place, and is never written to. So the root is a
//! tmpfs into which each entry is bound, and a folder that lacks a mount point is rebuilt in the same way.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{CWD, Dir, FileType, Mode, OFlags, fstat, openat, readlinkat, symlinkat};

use super::layout::Layout;
use super::mounts::{
    READ_ONLY, Scratch, attach, bind, copy, locate, make_file, make_folders, tmpfs, type_of,
};
use super::{names, relative};
use crate::process::sys::restrict_mounts;

/// The folders that are the sandbox's own, whatever the root has there.
pub(super) const OWN: [&str; 5] = ["dev", "proc", "run", "sys", "tmp"];

const HOSTS: &str = "etc/hosts";

/// The most entries in a folder that has to be rebuilt. Each costs a mount.
const MAX_ENTRIES: usize = 4096;

/// A larger folder is not frozen, and has only its masks.
const MAX_FROZEN_ENTRIES: usize = 1024;

/// A path that must exist, with this type, for something to be mounted on it.
type MountPoint<'a> = (&'a Path, FileType);

pub(super) fn assemble(
    scratch: &Scratch,
    layout: &Layout,
    hostname: &str,
    host_network: bool,
) -> io::Result<OwnedFd> {
    let source = locate(CWD, &layout.root)?;
    let root = tmpfs(&make_folders(&scratch.folder, "root")?, "0755")?;

    let mut points = Vec::new();
    let workdir = relative(&layout.workdir);
    let workdir_in_root = !OWN.iter().any(|own| workdir.starts_with(own));
    if workdir_in_root {
        points.push((workdir, FileType::Directory));
    }
    // Where /etc is a link, making a folder of it would lose its contents.
    let own_hosts = !has(&source, (Path::new("etc"), FileType::Symlink));
    if own_hosts {
        points.push((Path::new(HOSTS), FileType::RegularFile));
    }

    rebuild(&source, &root, &points, &OWN)?;
    for own in OWN {
        make_folders(&root, own)?;
    }
    make_folders(&root, workdir)?;
    if own_hosts {
        let place =
            locate(&root, HOSTS).or_else(|_| make_file(&make_folders(&root, "etc")?, "hosts", b""))?;
        cover(scratch, &place, "hosts", &names::hosts(&names::read(&source, HOSTS), hostname))?;
    }
    if !host_network {
        replace_in_etc(scratch, &source, &root, "resolv.conf", |theirs| Some(names::resolv_conf(theirs)))?;
        replace_in_etc(scratch, &source, &root, "nsswitch.conf", names::nsswitch_conf)?;
    }
    for folder in &layout.frozen {
        freeze(&root, folder)?;
    }
    restrict_mounts(&root, READ_ONLY)?;
    Ok(root)
}

/// Covers a folder with a tmpfs that has its present entries. Of a masked entry, only the mask is copied.
fn freeze(root: &OwnedFd, folder: &Path) -> io::Result<()> {
    // It may have gone, or be closed to us.
    let Ok((entries, source)) = locate(root, folder).and_then(|source| Ok((list(&source)?, source))) else {
        return Ok(());
    };
    if entries.take(MAX_FROZEN_ENTRIES + 1).count() > MAX_FROZEN_ENTRIES {
        return Ok(());
    }
    let mode = format!("{:o}", fstat(&source)?.st_mode & 0o777 | 0o700);
    rebuild(&source, &tmpfs(&source, &mode)?, &[], &[])
}

fn list(folder: &OwnedFd) -> io::Result<Dir> {
    Ok(Dir::new(openat(folder, ".", OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)?)
}

/// A link is covered too, wherever it leads. Where the file is missing, the C library's defaults work.
fn replace_in_etc(
    scratch: &Scratch,
    source: &OwnedFd,
    root: &OwnedFd,
    name: &str,
    rewrite: impl FnOnce(&str) -> Option<String>,
) -> io::Result<()> {
    let path = format!("etc/{name}");
    match locate(root, &path).ok().zip(rewrite(&names::read(source, &path))) {
        Some((place, contents)) if !type_of(&place)?.is_dir() => cover(scratch, &place, name, &contents),
        _ => Ok(()),
    }
}

fn cover(scratch: &Scratch, place: &OwnedFd, name: &str, contents: &str) -> io::Result<()> {
    bind(&make_file(&scratch.folder, name, contents.as_bytes())?, place, READ_ONLY)
}

/// Fills `target` with the entries of `source`, less `omitted` and whatever is in the way of `points`.
/// Each of `points` then either exists or can be made in the tmpfs.
fn rebuild(source: &OwnedFd, target: &OwnedFd, points: &[MountPoint], omitted: &[&str]) -> io::Result<()> {
    for (count, entry) in list(source)?.enumerate() {
        if count > MAX_ENTRIES {
            return Err(io::Error::other(format!(
                "a folder that lacks a mount point has over {MAX_ENTRIES} entries"
            )));
        }
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if [".", ".."].iter().chain(omitted).any(|skipped| name == *skipped) {
            continue;
        }
        // An entry may vanish, or be a mount that is dead or closed to us.
        let Ok((kind, entry)) = locate(source, name).and_then(|entry| Ok((type_of(&entry)?, entry))) else {
            continue;
        };
        let missing: Vec<_> = (points.iter())
            .filter(|point| point.0.starts_with(name) && !has(source, **point))
            .filter_map(|(path, kind)| Some((path.strip_prefix(name).ok()?, *kind)))
            .collect();
        let shown = match kind {
            FileType::Directory if missing.is_empty() => {
                copy(&entry).and_then(|tree| attach(&tree, &make_folders(target, name)?))
            }
            FileType::Directory if missing.iter().all(|point| point.0 != Path::new("")) => {
                rebuild(&entry, &make_folders(target, name)?, &missing, &[])
            }
            FileType::RegularFile if missing.is_empty() => {
                copy(&entry).and_then(|tree| attach(&tree, &make_file(target, name, b"")?))
            }
            FileType::Symlink if missing.is_empty() => readlinkat(&entry, "", Vec::new())
                .and_then(|to| symlinkat(to, target, name))
                .map_err(Into::into),
            _ => Ok(()),
        };
        // A listing that the host changes meanwhile may also have a name twice.
        match shown {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::AlreadyExists) => {}
            shown => shown?,
        }
    }
    Ok(())
}

fn has(folder: &OwnedFd, (path, kind): MountPoint) -> bool {
    locate(folder, path).and_then(|place| type_of(&place)).is_ok_and(|found| found == kind)
}
