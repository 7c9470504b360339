//! Hears, by inotify, which names have changed in the folders that the guest knows.

use std::collections::{HashMap, VecDeque};
use std::ffi::CStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;
use rustix::path::DecInt;

use crate::limits;
use crate::nodes::{Link, Nodes};

/// Watchers leave these out too, and they can hold more folders than a user may watch.
const UNWATCHED: [&CStr; 2] = [c"node_modules", c".git"];

const ARRIVED: ReadFlags = ReadFlags::CREATE.union(ReadFlags::MOVED_TO);
const LEFT: ReadFlags = ReadFlags::DELETE.union(ReadFlags::MOVED_FROM);
const WRITTEN: ReadFlags = ReadFlags::MODIFY.union(ReadFlags::ATTRIB);

/// All that has happened to a name since the guest last heard of it.
pub struct Change {
    /// What had the name, if the guest knew it.
    pub node: Option<u64>,
    pub existed: bool,
    pub was_folder: bool,
    /// The name has come or gone, and has not merely been written to.
    pub relinked: bool,
}

pub struct Watcher {
    inotify: OwnedFd,
    folders: HashMap<i32, u64>,
    watches: HashMap<u64, i32>,
    order: VecDeque<Link>,
    changes: HashMap<Link, Change>,
    has_complained: bool,
}

impl Watcher {
    /// inotify takes only paths, so this process's `descriptors` become its working directory.
    pub fn new(descriptors: &OwnedFd) -> io::Result<Self> {
        rustix::process::fchdir(descriptors)?;
        Ok(Self {
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?,
            folders: HashMap::new(),
            watches: HashMap::new(),
            order: VecDeque::new(),
            changes: HashMap::new(),
            has_complained: false,
        })
    }

    pub fn watches(&self, folder: u64) -> bool {
        self.watches.contains_key(&folder)
    }

    /// Watches the node if it is the workdir, or a folder in a watched one.
    pub fn consider(&mut self, nodes: &mut Nodes, id: u64) -> io::Result<()> {
        let node = nodes.get(id)?;
        if !node.identity.kind().is_dir() || node.volume.read_only || self.watches(id) {
            return Ok(());
        }
        let (parent, name) = node.link.clone();
        if !(nodes.get(parent)?.volume.read_only || self.watches(parent) && !UNWATCHED.contains(&&*name)) {
            return Ok(());
        }
        let events =
            WatchFlags::from_bits_retain((ARRIVED | LEFT | WRITTEN).bits()) | WatchFlags::EXCL_UNLINK;
        let watch = match self.watches.len() {
            ..limits::WATCHES => {
                inotify::add_watch(&self.inotify, DecInt::from_fd(&*nodes.place(id)?), events)
            }
            _ => Err(Errno::NOSPC),
        };
        if watch == Err(Errno::NOSPC) && !std::mem::replace(&mut self.has_complained, true) {
            eprintln!(
                "ringway: the guest hears of the host's changes in only {} folders of the workdir. \
                 For the rest, have its file watcher poll.",
                self.watches.len()
            );
        }
        // A folder that was moved has a new node, and its old watch.
        if let Some(old) = self.folders.insert(watch?, id) {
            self.watches.remove(&old);
        }
        self.watches.insert(id, watch?);
        Ok(())
    }

    pub fn forget(&mut self, id: u64) {
        if let Some(watch) = self.watches.remove(&id) {
            self.folders.remove(&watch);
            // It fails only if the folder has gone, and its watch with it.
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }

    /// Takes in what has happened, except to the names that the guest has just changed by itself.
    pub fn collect(&mut self, nodes: &Nodes, own: &[(u64, &CStr)]) {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        for _ in 0..limits::EVENTS {
            let Ok(event) = reader.next() else { break };
            let (kind, Some(&folder)) = (event.events(), self.folders.get(&event.wd())) else { continue };
            if kind.contains(ReadFlags::IGNORED) {
                self.folders.remove(&event.wd());
                self.watches.remove(&folder);
            }
            let Some(name) = event.file_name().filter(|name| !own.contains(&(folder, name))) else {
                continue;
            };
            let (link, relinked) = ((folder, name.into()), kind.intersects(ARRIVED | LEFT));
            if let Some(change) = self.changes.get_mut(&link) {
                change.relinked |= relinked;
            } else if self.changes.len() < limits::CHANGES {
                let (node, was_folder) = (nodes.named(&link), kind.contains(ReadFlags::ISDIR));
                let existed = node.is_some() || !kind.intersects(ARRIVED);
                self.changes.insert(link.clone(), Change { node, existed, was_folder, relinked });
                self.order.push_back(link);
            }
        }
    }

    pub fn take(&mut self) -> Option<(Link, Change)> {
        self.changes.remove_entry(&self.order.pop_front()?)
    }
}
