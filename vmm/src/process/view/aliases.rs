//! The other names of a file: through another mount of its file system, or by a hard link.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, statx};

/// How many files of a hidden folder are checked for hard links.
const MAX_CHECKED_ENTRIES: usize = 256;
/// How many entries the search for hard links reads in the workdir, and again around the files.
const MAX_SEARCHED_ENTRIES: usize = 20_000;

pub(super) struct Status {
    pub kind: FileType,
    device: (u32, u32),
    inode: u64,
    mount: u64,
    links: u32,
}

impl Status {
    /// Asks no server and starts no automount, so a network file system that hangs holds nothing up.
    pub fn of(path: &Path) -> Option<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::NLINK | StatxFlags::MNT_ID;
        statx(CWD, path, flags, wanted).ok().map(|found| Self {
            kind: FileType::from_raw_mode(found.stx_mode.into()),
            device: (found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
            mount: found.stx_mnt_id,
            links: found.stx_nlink,
        })
    }

    fn identity(&self) -> ((u32, u32), u64) {
        (self.device, self.inode)
    }
}

/// This namespace's mounts.
pub(super) struct Mounts(Vec<Mount>);

struct Mount {
    id: u64,
    device: Vec<u8>,
    /// What it shows, as a path in its file system.
    root: PathBuf,
    point: PathBuf,
}

impl Mounts {
    pub fn read() -> io::Result<Self> {
        let parse = |line: &[u8]| {
            let fields = Vec::from_iter(line.split(|&byte| byte == b' ').take(5));
            let [id, _, device, root, point] = fields[..] else { return None };
            let id = str::from_utf8(id).ok()?.parse().ok()?;
            Some(Mount { id, device: device.into(), root: unescape(root), point: unescape(point) })
        };
        Ok(Self(fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect()))
    }

    /// Where less than a whole file system is mounted.
    pub fn bound_points(&self) -> impl Iterator<Item = &Path> {
        self.0.iter().filter(|mount| mount.root != Path::new("/")).map(|mount| &*mount.point)
    }

    /// Where other mounts show `path`, which has no link in it. What cannot be examined is among them.
    pub fn aliases(&self, path: &Path) -> Vec<PathBuf> {
        let Some((status, inner, others)) = self.place_of(path) else { return Vec::new() };
        let shown =
            others.filter_map(|other| Some(below(&other.point, inner.strip_prefix(&other.root).ok()?)));
        shown
            .filter(|alias| Status::of(alias).is_none_or(|found| found.identity() == status.identity()))
            .collect()
    }

    /// Where other mounts show something that lies inside `path`.
    pub fn parts(&self, path: &Path) -> Vec<PathBuf> {
        let Some((_, inner, others)) = self.place_of(path) else { return Vec::new() };
        let parts = others.filter(|other| other.root.starts_with(&inner) && other.root != inner);
        let uncovered =
            parts.filter(|part| Status::of(&part.point).is_none_or(|found| found.mount == part.id));
        uncovered.map(|part| part.point.clone()).collect()
    }

    /// Its path in its file system, and the other mounts of that.
    fn place_of(&self, path: &Path) -> Option<(Status, PathBuf, impl Iterator<Item = &Mount>)> {
        let status = Status::of(path)?;
        let own = self.0.iter().find(|mount| mount.id == status.mount)?;
        let others = self.0.iter().filter(|other| other.device == own.device && other.id != own.id);
        Some((status, below(&own.root, path.strip_prefix(&own.point).ok()?), others))
    }
}

/// As `join`, but an empty `rest` adds no slash, which would make a file's path a folder's.
fn below(base: &Path, rest: &Path) -> PathBuf {
    base.components().chain(rest.components()).collect()
}

/// The kernel writes a space, a tab, a line end and a backslash as `\ooo`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(<[u8]>::split_first_chunk::<3>) {
        bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// The names of those of `hidden`, and of the files directly in them, that have more than one.
///
/// Only a search can find them. It goes breadth first, from the workdir and then from each folder above such a file.
pub(super) fn hard_links<'a>(hidden: impl Iterator<Item = &'a PathBuf>, workdir: &Path) -> Vec<PathBuf> {
    let (mut search, mut around) = (Search::default(), VecDeque::new());
    for path in hidden {
        let inside = fs::read_dir(path).into_iter().flatten().flatten().take(MAX_CHECKED_ENTRIES);
        for file in inside.map(|entry| entry.path()).chain([path.clone()]) {
            if let Some(status) = Status::of(&file).filter(|status| status.kind.is_file() && status.links > 1)
            {
                search.unfound.insert(status.identity(), status.links);
                around.extend(file.ancestors().skip(1).map(PathBuf::from));
            }
        }
    }
    search.run([workdir.into()].into());
    search.run(around);
    search.found
}

#[derive(Default)]
struct Search {
    /// How many names each file has that are not in `found`.
    unfound: HashMap<((u32, u32), u64), u32>,
    visited: HashSet<((u32, u32), u64)>,
    found: Vec<PathBuf>,
}

impl Search {
    fn run(&mut self, mut folders: VecDeque<PathBuf>) {
        let mut entries_left = MAX_SEARCHED_ENTRIES;
        while let Some(folder) = folders.pop_front().filter(|_| entries_left > 0 && !self.unfound.is_empty())
        {
            let Some(status) = Status::of(&folder) else { continue };
            let may_hold_one = self.unfound.keys().any(|(device, _)| *device == status.device);
            if !may_hold_one || !self.visited.insert(status.identity()) {
                continue;
            }
            for entry in fs::read_dir(&folder).into_iter().flatten().flatten().take(entries_left) {
                entries_left -= 1;
                if let Some(names) = self.unfound.get_mut(&(status.device, entry.ino())) {
                    *names -= 1;
                    self.unfound.retain(|_, names| *names > 0);
                    self.found.push(entry.path());
                } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push_back(entry.path());
                }
            }
        }
    }
}
