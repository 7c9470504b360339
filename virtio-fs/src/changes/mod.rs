//! Turns changes on the host into steps for the guest to act out. [`ringway_tunnel::changes`] says why.

mod echo;
mod watcher;

use std::collections::VecDeque;
use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;

use fuse_backend_rs::api::filesystem::Entry;
use ringway_tunnel::changes::{Action, MAX_STEP_BYTES};
use rustix::fs::FileType;

pub use self::echo::Echo;
use self::watcher::{Change, Watcher};
use crate::attributes::Status;
use crate::nodes::{Link, Name, Nodes};
use crate::share::Share;

pub struct Relay {
    watcher: Watcher,
    /// The guest's thread that reads the steps.
    thread: Option<u32>,
    step: Option<Step>,
    /// The rest of the same change.
    next: VecDeque<Step>,
}

#[derive(Clone)]
struct Step {
    action: Action,
    link: Link,
    /// What had the name before.
    node: Option<u64>,
}

impl Relay {
    fn new(descriptors: &OwnedFd) -> io::Result<Self> {
        Ok(Self { watcher: Watcher::new(descriptors)?, thread: None, step: None, next: VecDeque::new() })
    }

    /// The step under way, if it concerns this name.
    fn step_at(&self, parent: u64, name: &CStr) -> Option<&Step> {
        self.step.as_ref().filter(|step| (step.link.0, &*step.link.1) == (parent, name))
    }

    /// Ends the step under way, and returns the next as the guest reads it.
    fn advance(&mut self, nodes: &mut Nodes) -> Vec<u8> {
        self.watcher.collect(nodes, &[]);
        loop {
            self.step = self.next.pop_front();
            if let Some(Step { action, link, .. }) = &self.step {
                match nodes.path(link).filter(|path| path.len() < MAX_STEP_BYTES) {
                    Some(path) => return [&[*action as u8], &path[..]].concat(),
                    None => continue,
                }
            }
            let Some((link, change)) = self.watcher.take() else { return Vec::new() };
            let steps = actions(nodes, &link, &change).into_iter().flatten();
            self.next.extend(steps.map(|action| Step { action, link: link.clone(), node: change.node }));
        }
    }
}

/// What leads from the name as it was to the name as it is now.
fn actions(nodes: &mut Nodes, (folder, name): &Link, change: &Change) -> [Option<Action>; 3] {
    let now = nodes.place(*folder).and_then(|folder| Status::at(folder, name)).ok();
    let before = change.node.and_then(|id| Some(nodes.get(id).ok()?.identity));
    let was_folder = before.map_or(change.was_folder, |identity| identity.kind().is_dir());
    // A new file with the old one's inode number is the same file to the guest, whose watches on it must stay.
    let is_same = !was_folder && before.is_some() && before == now.as_ref().map(Status::identity);
    let relinked = change.relinked && !is_same;

    let remove = if was_folder { Action::RemoveFolder } else { Action::RemoveFile };
    let (make, write) = match now.map(|status| (status.identity().kind(), status.is_program())) {
        Some((FileType::RegularFile, false)) => (Some(Action::MakeFile), Some(Action::Write)),
        Some((FileType::RegularFile, true)) => (Some(Action::MakeFile), Some(Action::Touch)),
        Some((FileType::Symlink, _)) => (Some(Action::MakeLink), Some(Action::Touch)),
        Some((FileType::Directory, _)) => (Some(Action::MakeFolder), None),
        _ => (None, None),
    };
    [(relinked && change.existed).then_some(remove), make.filter(|_| relinked), write]
}

/// What the share's own work has to tell the relay.
impl Share {
    /// Looks a name up for the guest.
    pub(crate) fn enter(&mut self, parent: u64, name: Name) -> io::Result<Entry> {
        let Some(relay) = &mut self.relay else { return self.nodes.look_up(parent, name) };
        // A change has to be noted while the name still stands for the old node.
        if relay.watcher.watches(parent) {
            relay.watcher.collect(&self.nodes, &[]);
        }
        let mut entry = self.nodes.look_up(parent, name)?;
        // A folder that cannot be watched is served all the same.
        let _ = relay.watcher.consider(&mut self.nodes, entry.inode);
        if relay.step_at(parent, name.text()).is_some() {
            entry.entry_timeout = std::time::Duration::ZERO;
        }
        Ok(entry)
    }

    pub(crate) fn forget(&mut self, id: u64, lookups: u64) {
        if let (true, Some(relay)) = (self.nodes.forget(id, lookups), &mut self.relay) {
            relay.watcher.forget(id);
        }
    }

    /// The guest has changed these names, and so has raised its own events.
    pub(crate) fn guest_changed(&mut self, names: &[(u64, &CStr)]) {
        if let Some(Relay { watcher, .. }) = &mut self.relay
            && names.iter().any(|(folder, _)| watcher.watches(*folder))
        {
            watcher.collect(&self.nodes, names);
        }
    }

    pub(crate) fn guest_wrote(&mut self, id: u64) {
        if let Ok((folder, name)) = self.nodes.get(id).map(|node| node.link.clone()) {
            self.guest_changed(&[(folder, &name)]);
        }
    }
}
