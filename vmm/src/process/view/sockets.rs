//! The host's Unix sockets. A read-only mount does not stop `connect()`, so each one in sight is masked.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::aliases::{Mounts, Status};

/// Any user of the host can bind sockets, and each costs every sandbox a mount.
const MAX_SOCKETS: usize = 4096;

/// The absolute paths at which this network's sockets were bound. A sandbox has another network, so the host asks.
pub(super) fn bound() -> Vec<OsString> {
    let table = fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    // The path is the last column, after seven of numbers. An abstract name starts with `@`.
    let paths = table.split(|&byte| byte == b'\n').filter_map(|line| {
        let start = line.iter().position(|byte| b"/@".contains(byte))?;
        (line[start] == b'/').then(|| OsStr::from_bytes(&line[start..]))
    });
    // Ours are bound through a descriptor, which means nothing to another process.
    let plain = paths.filter(|path| !Path::new(path).starts_with("/proc"));
    BTreeSet::from_iter(plain).into_iter().take(MAX_SOCKETS).map(OsString::from).collect()
}

/// Every name of those that are `bound`, and of those that are mounted here from elsewhere, as into a container.
pub(super) fn names(bound: &[OsString], mounts: &Mounts) -> BTreeSet<PathBuf> {
    let is_socket = |path: &Path| Status::of(path).is_some_and(|status| status.kind == FileType::Socket);
    let sockets = bound.iter().map(Path::new).chain(mounts.bound_points()).filter(|path| is_socket(path));
    let real = sockets.filter_map(|path| path.canonicalize().ok());
    real.flat_map(|path| mounts.aliases(&path).into_iter().filter(|alias| is_socket(alias)).chain([path]))
        .collect()
}
