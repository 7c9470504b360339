//! The files that the guest knows of, and the way back to each.
//!
//! A node remembers its folder and its name, and has a descriptor only while it is open or a recent folder.
//! Any other is found again name by name, following no link. If it is no longer there the answer is
//! `ESTALE`, on which Linux looks the whole path up afresh.

use std::collections::{HashMap, VecDeque};
use std::ffi::CStr;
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
    parent: u64,
    name: Box<CStr>,
    lookups: u64,
    place: Weak<OwnedFd>,
}

pub struct Nodes {
    /// An id is never used again.
    by_id: HashMap<u64, Box<Node>>,
    by_identity: HashMap<Identity, u64>,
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
        let node = Node {
            identity,
            volume: volumes.admit(identity.volume, || root.try_clone())?,
            reported: status.stamp(),
            cached: None,
            parent: ROOT_ID,
            name: c".".into(),
            lookups: 1,
            place: Arc::downgrade(&root),
        };
        Ok(Self {
            by_id: [(ROOT_ID, Box::new(node))].into(),
            by_identity: [(identity, ROOT_ID)].into(),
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
        let id = match self.by_identity.get(&identity) {
            Some(id) => *id,
            None => self.add(status, volume)?,
        };
        let node = self.get(id)?;
        (node.parent, node.name, node.reported) = (parent, name.0.into(), status.stamp());
        node.lookups = node.lookups.saturating_add(1);
        let (attr, trust) = (status.for_guest(volume), volume.trust());
        Ok(Entry { inode: id, attr, attr_timeout: trust, entry_timeout: trust, ..Entry::default() })
    }

    fn add(&mut self, status: &Status, volume: Volume) -> io::Result<u64> {
        if self.by_id.len() >= self.limits.nodes {
            // A guest with much memory never forgets. It will look these up again if it needs them.
            self.retain(|node| node.identity.kind().is_dir() || node.place.strong_count() > 0);
        }
        if self.by_id.len() >= self.limits.nodes {
            return Err(Errno::NFILE.into());
        }
        let (identity, reported, name, place) = (status.identity(), status.stamp(), c"".into(), Weak::new());
        let node = Node { identity, volume, reported, cached: None, parent: 0, name, lookups: 0, place };
        self.last_id += 1;
        self.by_id.insert(self.last_id, Box::new(node));
        self.by_identity.insert(identity, self.last_id);
        Ok(self.last_id)
    }

    fn retain(&mut self, keep: impl Fn(&Node) -> bool) {
        self.by_id.retain(|id, node| *id == ROOT_ID || keep(node));
        self.by_identity.retain(|_, id| self.by_id.contains_key(id));
    }

    pub fn forget(&mut self, id: u64, lookups: u64) {
        let Ok(node) = self.get(id) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 && id != ROOT_ID {
            let identity = node.identity;
            self.by_id.remove(&id);
            if self.by_identity.get(&identity) == Some(&id) {
                self.by_identity.remove(&identity);
            }
        }
    }

    pub fn forget_all(&mut self) {
        self.retain(|_| false);
        self.recent_folders.clear();
    }

    /// The file that had this `status` is now called `name`.
    pub fn moved(&mut self, status: &Status, parent: u64, name: Name) {
        if let Some(node) = self.by_identity.get(&status.identity()).and_then(|id| self.by_id.get_mut(id)) {
            (node.parent, node.name) = (parent, name.0.into());
        }
    }

    /// The file that had this `status` has lost a name. The next with its inode number is another file.
    pub fn removed(&mut self, status: &Status) {
        if status.has_one_name() {
            self.by_identity.remove(&status.identity());
        }
    }

    /// Whether the node's last known name still leads to it.
    pub fn has_its_name(&mut self, id: u64) -> bool {
        let Ok(node) = self.get(id) else { return false };
        let (parent, name, identity) = (node.parent, node.name.clone(), node.identity);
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
                // Moves on the host can leave the remembered names in a circle.
                None if way.len() == limits::DEPTH => return Err(Errno::STALE.into()),
                None => way.push(std::mem::replace(&mut next, node.parent)),
            }
        };
        for id in way.into_iter().rev() {
            let node = self.get(id)?;
            place = Arc::new(locate(&place, &node.name, node.identity)?);
            node.place = Arc::downgrade(&place);
            if node.identity.kind().is_dir() {
                self.recent_folders.push_front(place.clone());
                self.recent_folders.truncate(self.limits.folders);
            }
        }
        Ok(place)
    }
}

fn locate(folder: &OwnedFd, name: &CStr, expected: Identity) -> io::Result<OwnedFd> {
    match openat(folder, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
        Ok(place) if Status::of(&place)?.identity() == expected => Ok(place),
        Ok(_) | Err(Errno::NOENT) => Err(Errno::STALE.into()),
        Err(error) => Err(error.into()),
    }
}
