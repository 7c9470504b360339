//! Keeps the part of an initramfs that sandboxes share.
//!
//! An entry is its contents and then a checksum, and gets its name only when it is whole. So makers need no lock,
//! and whatever a crash or a bad disk leaves is made again. The cache only saves time: no failure of it is an error.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::process::Error;

const ENTRY_PREFIX: &str = "initramfs-";
const DRAFT_PREFIX: &str = "draft-initramfs-";

/// The most recently used are kept.
const MAX_ENTRIES: usize = 4;
const MAX_ENTRY_BYTES: u64 = 1 << 30;

/// An older draft has lost its maker.
const DRAFT_LIFE: Duration = Duration::from_secs(600);

/// `ringway` in the user's cache folder. Every sandbox has it hidden.
pub fn default_cache() -> PathBuf {
    let absolute = |path: &PathBuf| path.is_absolute();
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(absolute);
    let usual = || Some(std::env::home_dir().filter(absolute)?.join(".cache"));
    named.or_else(usual).unwrap_or_else(|| "/var/cache".into()).join("ringway")
}

/// Makes the default cache if a sandbox in `workdir` could, since only a path that exists can be hidden.
pub(crate) fn reserve_cache(workdir: &Path) {
    let cache = default_cache();
    if let Some(nearest) = cache.ancestors().find_map(|folder| folder.canonicalize().ok())
        && workdir.canonicalize().is_ok_and(|workdir| nearest.starts_with(workdir))
    {
        open_private(&cache);
    }
}

/// Stands for the files that an entry is made from.
#[derive(Default)]
pub(super) struct Key(DefaultHasher);

impl Key {
    /// No write to a file, and no replacement, leaves all of these as they were.
    pub fn add(&mut self, path: &Path, file: &Metadata) {
        let times = (file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
        (path, file.dev(), file.ino(), file.len(), times).hash(&mut self.0);
    }

    fn name(&self) -> String {
        format!("{ENTRY_PREFIX}{:016x}", self.0.finish())
    }
}

pub(super) fn get_or_make(
    folder: &Path,
    key: &Key,
    make: impl FnOnce() -> Result<Vec<u8>, Error>,
) -> Result<Vec<u8>, Error> {
    let Some(handle) = open_private(folder) else { return make() };
    // The folder that was checked, whatever takes its name.
    let folder = PathBuf::from(format!("/proc/self/fd/{}", handle.as_raw_fd()));
    let entry = folder.join(key.name());
    if let Some(contents) = load(&entry) {
        return Ok(contents);
    }
    let contents = make()?;
    let _ = store(&folder, &entry, &contents);
    prune(&folder);
    Ok(contents)
}

/// Whoever can write to the folder chooses what our guests run.
fn open_private(folder: &Path) -> Option<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).ok()?;
    let handle = File::open(folder).ok()?;
    let status = handle.metadata().ok()?;
    (status.uid() == rustix::process::geteuid().as_raw() && status.mode() & 0o022 == 0).then_some(handle)
}

fn load(entry: &Path) -> Option<Vec<u8>> {
    let status = fs::symlink_metadata(entry).ok().filter(|it| it.is_file() && it.len() <= MAX_ENTRY_BYTES)?;
    let (mut file, mut bytes) = (File::open(entry).ok()?, vec![0; status.len() as usize]);
    file.read_exact(&mut bytes).ok()?;
    let (contents, _) = bytes.split_last_chunk().filter(|(contents, sum)| checksum(contents) == **sum)?;
    bytes.truncate(contents.len());
    let _ = file.set_modified(SystemTime::now());
    Some(bytes)
}

/// Inverted, so that zeros are no valid entry.
fn checksum(contents: &[u8]) -> [u8; 4] {
    (!crc32fast::hash(contents)).to_le_bytes()
}

fn store(folder: &Path, entry: &Path, contents: &[u8]) -> io::Result<()> {
    let mut draft = tempfile::Builder::new().prefix(DRAFT_PREFIX).tempfile_in(folder)?;
    draft.write_all(contents)?;
    draft.write_all(&checksum(contents))?;
    draft.as_file().set_modified(SystemTime::now())?;
    draft.persist(entry)?;
    Ok(())
}

fn prune(folder: &Path) {
    let named = |prefix: &'static str| {
        let is_ours = move |name: &OsStr| name.as_encoded_bytes().starts_with(prefix.as_bytes());
        (fs::read_dir(folder).into_iter().flatten().flatten())
            .filter(move |file| is_ours(&file.file_name()))
            .filter_map(|file| Some((file.metadata().ok()?.modified().ok()?, file.path())))
    };
    let mut entries = Vec::from_iter(named(ENTRY_PREFIX));
    entries.sort_by_key(|&(used, _)| Reverse(used));
    let abandoned = named(DRAFT_PREFIX).filter(|(made, _)| made.elapsed().is_ok_and(|age| age > DRAFT_LIFE));
    for (_, path) in entries.into_iter().skip(MAX_ENTRIES).chain(abandoned) {
        let _ = fs::remove_file(path);
    }
}
