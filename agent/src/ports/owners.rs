//! Finds the program that holds a socket.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

/// The most descriptors that one search looks at, which takes about a second.
const MAX_DESCRIPTORS: usize = 200_000;

/// Program names by socket inode. A search reads every process's descriptors, so it is made once a socket.
#[derive(Default)]
pub(super) struct Owners {
    /// `None` if no process that we can examine holds it.
    names: HashMap<u64, Option<String>>,
}

impl Owners {
    /// Looks for the owners of the new ones among `inodes`.
    pub fn learn(&mut self, inodes: impl Iterator<Item = u64>) {
        let mut new: HashSet<_> = inodes.filter(|inode| !self.names.contains_key(inode)).collect();
        if !new.is_empty() {
            self.search(&mut new);
            self.names.extend(new.into_iter().map(|inode| (inode, None)));
        }
    }

    pub fn keep_only(&mut self, inodes: impl Iterator<Item = u64>) {
        let open: HashSet<_> = inodes.collect();
        self.names.retain(|inode, _| open.contains(inode));
    }

    /// Makes new again the sockets whose owners were not found.
    pub fn forget_unknown(&mut self) {
        self.names.retain(|_, name| name.is_some());
    }

    pub fn name(&self, inode: u64) -> Option<&str> {
        self.names.get(&inode)?.as_deref()
    }

    /// Processes are listed by id, so a server comes before the workers that inherited its socket.
    fn search(&mut self, sought: &mut HashSet<u64>) {
        // The agent may hold tens of thousands of connections, and as PID 1 it would be searched first.
        let skipped = if rustix::process::getpid().is_init() { 1 } else { 0 };
        let processes = entries(Path::new("/proc")).filter(|entry| {
            entry.file_name().to_str().and_then(|name| name.parse().ok()).is_some_and(|id: u32| id != skipped)
        });
        let descriptors = processes.flat_map(|process| entries(&process.path().join("fd")));
        for descriptor in descriptors.take(MAX_DESCRIPTORS).map(|entry| entry.path()) {
            if let Some(inode) = socket_inode(&descriptor).filter(|inode| sought.contains(inode))
                && let Some(name) = descriptor.ancestors().nth(2).and_then(program_name)
            {
                self.names.insert(inode, Some(name));
                sought.remove(&inode);
                if sought.is_empty() {
                    return;
                }
            }
        }
    }
}

/// Whatever can be read of `folder`: a process may end at any time, or be closed to us.
fn entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().map_while(Result::ok)
}

fn socket_inode(descriptor: &Path) -> Option<u64> {
    fs::read_link(descriptor).ok()?.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
}

fn program_name(process: &Path) -> Option<String> {
    let name = fs::read(process.join("comm")).ok()?;
    Some(String::from_utf8_lossy(name.strip_suffix(b"\n")?).into_owned())
}
