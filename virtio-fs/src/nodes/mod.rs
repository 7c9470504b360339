//! The files that the guest knows of, and the way back to each.
//!
//! A node remembers its folder and its name, and has a descriptor only while it is open or a recent folder.
//! Any other is found again name by name, following no link. If it is no longer there the answer is
//! `ESTALE`, on which Linux looks the whole path up afresh.

use std::collections::{HashMap, VecDeque};
use std::ffi::CStr;
use std::hash::Hash;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};

use fuse_backend_rs::api::filesystem::{Entry, ROOT_ID};
use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;

use crate::attributes::{Identity, Stamp, Status};
use crate::limits::{self, Limits};
use crate::volumes::{Volume, Volumes};

/// An `O_PATH` descriptor: it names a file without opening it.
pub type Place = Arc<OwnedFd>;

/// A folder's node, and a name in it.
pub type Link = (u64, Arc<CStr>);

/// One step down from a folder. No other text of the guest's is ever resolved.
#[derive(Clone, Copy)]
pub struct Name<'a>(&'a CStr);

impl<'a> Name<'a> {
    pub fn new(name: &'a CStr) -> io::Result<Self> {
        match name.to_bytes() {
            b"" | b"." | b".." => Err(Errno::INVAL.into()),
            bytes if bytes.contains(&b'/') => Err(Errno::INVAL.into()),
            bytes if bytes.len() > libc::NAME_MAX as usize => Err(Errno::NAMETOOLONG.into()),
            _ => Ok(Self(name)),
        }
    }

    pub fn text(self) -> &'a CStr {
        self.0
    }
}

pub struct Node {
    pub identity: Identity,
    pub volume: Volume,
    /// As the guest was last told.
    pub reported: Stamp,
    /// As it was when the guest began to cache its contents.
    pub cached: Option<Stamp>,
    /// Where it was last seen.
    pub link: Link,
    /// Its last status, if the guest has removed it. A FIFO may still be open there, unknown to us.
    pub remains: Option<Box<Status>>,
    born_ns: i64,
    lookups: u64,
    place: Weak<OwnedFd>,
}

impl Node {
    fn new(status: &Status, volume: Volume) -> Self {
        Self {
            identity: status.identity(),
            volume,
            reported: status.stamp(),
            cached: None,
            link: (ROOT_ID, c".".into()),
            remains: None,
            born_ns: status.born_ns(),
            lookups: 0,
            place: Weak::new(),
        }
    }

    /// Whether its inode number has passed to another file, which the guest must not reach by this one's name.
    fn has_given_way(&self, link: &Link, status: &Status) -> bool {
        self.born_ns != status.born_ns() && self.link != *link && self.place.strong_count() == 0
    }
}

pub struct Nodes {
    /// An id is never used again.
    by_id: HashMap<u64, Box<Node>>,
    by_identity: HashMap<Identity, u64>,
    by_link: HashMap<Link, u64>,
    last_id: u64,
    recent_folders: VecDeque<Place>,
    volumes: Volumes,
    limits: Limits,
    _root: Place,
}

impl Nodes {
    pub fn new(root: OwnedFd, limits: Limits) -> io::Result<Self> {
        let (status, root, mut volumes) = (Status::of(&root)?, Arc::new(root), Volumes::default());
        let identity = status.identity();
        let volume = volumes.admit(identity.volume, || root.try_clone())?;
        let node = Node { lookups: 1, place: Arc::downgrade(&root), ..Node::new(&status, volume) };
        Ok(Self {
            by_id: [(ROOT_ID, Box::new(node))].into(),
            by_identity: [(identity, ROOT_ID)].into(),
            by_link: HashMap::new(),
            last_id: ROOT_ID,
            recent_folders: VecDeque::new(),
            volumes,
            limits,
            _root: root,
        })
    }

    pub fn get(&mut self, id: u64) -> io::Result<&mut Node> {
        Ok(self.by_id.get_mut(&id).ok_or(Errno::STALE)?)
    }

    /// Gives the guest a node, which it must later forget.
    pub fn look_up(&mut self, parent: u64, name: Name) -> io::Result<Entry> {
        let folder = self.place(parent)?;
        self.enter(parent, name, &Status::at(folder, name.0)?)
    }

    /// As [`look_up`](Self::look_up), for a file whose status is known.
    pub fn enter(&mut self, parent: u64, name: Name, status: &Status) -> io::Result<Entry> {
        let (identity, folder) = (status.identity(), self.place(parent)?);
        let volume = self.volumes.admit(identity.volume, || locate(&folder, name.0, identity))?;
        let link = (parent, name.0.into());
        let id = match self.by_identity.get(&identity).copied() {
            Some(id) if !self.get(id)?.has_given_way(&link, status) => id,
            _ => self.add(status, volume)?,
        };
        let node = self.hold(id)?;
        (node.reported, node.born_ns) = (status.stamp(), status.born_ns());
        self.relink(id, link);
        let (attr, trust) = (status.for_guest(volume), volume.trust());
        Ok(Entry { inode: id, attr, attr_timeout: trust, entry_timeout: trust, ..Entry::default() })
    }

    /// Counts one more time that the guest is given the node.
    pub fn hold(&mut self, id: u64) -> io::Result<&mut Node> {
        let node = self.get(id)?;
        node.lookups = node.lookups.saturating_add(1);
        Ok(node)
    }

    pub fn unused_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// The node that was last seen under this name.
    pub fn named(&self, link: &Link) -> Option<u64> {
        self.by_link.get(link).copied()
    }

    fn relink(&mut self, id: u64, link: Link) {
        let Ok(node) = self.get(id) else { return };
        let old = std::mem::replace(&mut node.link, link.clone());
        unindex(&mut self.by_link, &old, id);
        self.by_link.insert(link, id);
    }

    /// The way from the root to `link`, by the names last seen.
    pub fn path(&self, link: &Link) -> Option<Vec<u8>> {
        let (mut names, mut folder) = (vec![link.1.to_bytes()], link.0);
        while folder != ROOT_ID {
            let (parent, name) = &self.by_id.get(&folder).filter(|_| names.len() < limits::DEPTH)?.link;
            names.push(name.to_bytes());
            folder = *parent;
        }
        names.reverse();
        Some(names.join(&b'/'))
    }

    fn add(&mut self, status: &Status, volume: Volume) -> io::Result<u64> {
        if self.by_id.len() >= self.limits.nodes {
            // A guest with much memory never forgets. It will look these up again if it needs them.
            self.retain(|node| node.identity.kind().is_dir() || node.place.strong_count() > 0);
        }
        if self.by_id.len() >= self.limits.nodes {
            return Err(Errno::NFILE.into());
        }
        let id = self.unused_id();
        self.by_id.insert(id, Box::new(Node::new(status, volume)));
        self.by_identity.insert(status.identity(), id);
        Ok(id)
    }

    fn retain(&mut self, keep: impl Fn(&Node) -> bool) {
        self.by_id.retain(|id, node| *id == ROOT_ID || keep(node));
        self.by_identity.retain(|_, id| self.by_id.contains_key(id));
        self.by_link.retain(|_, id| self.by_id.contains_key(id));
    }

    /// Says whether that was the end of the node.
    pub fn forget(&mut self, id: u64, lookups: u64) -> bool {
        let Ok(node) = self.get(id) else { return false };
        node.lookups = node.lookups.saturating_sub(lookups);
        let is_last = node.lookups == 0 && id != ROOT_ID;
        if is_last {
            self.retire(id);
            self.by_id.remove(&id);
        }
        is_last
    }

    /// No lookup gives this node again.
    pub fn retire(&mut self, id: u64) {
        if let Some(node) = self.by_id.get(&id) {
            unindex(&mut self.by_identity, &node.identity, id);
            unindex(&mut self.by_link, &node.link, id);
        }
    }

    pub fn forget_all(&mut self) {
        self.retain(|_| false);
        self.recent_folders.clear();
    }

    /// The file that had this `status` is now called `name`.
    pub fn moved(&mut self, status: &Status, parent: u64, name: Name) {
        if let Some(id) = self.by_identity.get(&status.identity()) {
            self.relink(*id, (parent, name.0.into()));
        }
    }

    /// The file that had this `status` has lost a name. The next with its inode number is another file.
    pub fn removed(&mut self, status: &Status) {
        if let Some(&id) = self.by_identity.get(&status.identity()).filter(|_| status.has_one_name()) {
            self.by_id.entry(id).and_modify(|node| node.remains = Some(status.without_names().into()));
            self.retire(id);
        }
    }

    /// Whether the node's last known name still leads to it.
    pub fn has_its_name(&mut self, id: u64) -> bool {
        let Ok(node) = self.get(id) else { return false };
        let ((parent, name), identity) = (node.link.clone(), node.identity);
        let found = self.place(parent).and_then(|folder| Status::at(folder, &name));
        found.is_ok_and(|status| status.identity() == identity)
    }

    /// While the result is held, the node is found whatever becomes of its name.
    pub fn place(&mut self, id: u64) -> io::Result<Place> {
        let (mut way, mut next) = (Vec::new(), id);
        let mut place = loop {
            let node = self.get(next)?;
            match node.place.upgrade() {
                Some(place) => break place,
                None if node.remains.is_some() => return Err(Errno::STALE.into()),
                // Moves on the host can leave the remembered names in a circle.
                None if way.len() == limits::DEPTH => return Err(Errno::STALE.into()),
                None => way.push(std::mem::replace(&mut next, node.link.0)),
            }
        };
        for id in way.into_iter().rev() {
            let node = self.get(id)?;
            place = Arc::new(locate(&place, &node.link.1, node.identity)?);
            node.place = Arc::downgrade(&place);
            if node.identity.kind().is_dir() {
                self.recent_folders.push_front(place.clone());
                self.recent_folders.truncate(self.limits.folders);
            }
        }
        Ok(place)
    }
}

fn unindex<Key: Eq + Hash>(index: &mut HashMap<Key, u64>, key: &Key, id: u64) {
    if index.get(key) == Some(&id) {
        index.remove(key);
    }
}

fn locate(folder: &OwnedFd, name: &CStr, expected: Identity) -> io::Result<OwnedFd> {
    match openat(folder, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
        Ok(place) if Status::of(&place)?.identity() == expected => Ok(place),
        Ok(_) | Err(Errno::NOENT) => Err(Errno::STALE.into()),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests;
