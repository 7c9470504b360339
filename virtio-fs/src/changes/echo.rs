//! The share as the guest's relay thread sees it. Nothing here changes a file on the host.

use std::ffi::CStr;
use std::io::Result;
use std::sync::{Arc, Once};
use std::time::Duration;

use fuse_backend_rs::abi::fuse_abi::{Attr, InHeader, Opcode, stat64};
use fuse_backend_rs::api::filesystem::{
    Context, Entry, FileSystem, OpenOptions, ROOT_ID, SetattrValid, ZeroCopyWriter,
};
use ringway_tunnel::changes::{self, Action};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::{Relay, Step};
use crate::fuse::Fuse;
use crate::nodes::Name;

/// The node of the file that the steps are read from.
const STEPS: u64 = u64::MAX;

/// All that the relay thread asks which could change something, or has to be answered otherwise.
const ACTED: [Opcode; 8] = [
    Opcode::Lookup,
    Opcode::Mkdir,
    Opcode::Mknod,
    Opcode::Open,
    Opcode::Rmdir,
    Opcode::Setattr,
    Opcode::Symlink,
    Opcode::Unlink,
];

pub struct Echo(pub Arc<Fuse>);

/// A file that is not on the host, and that the guest must not remember.
fn imagined(node: u64, kind: FileType) -> Entry {
    let attr = Attr { ino: node, mode: kind.as_raw_mode() | 0o400, nlink: 1, ..Attr::default() }.into();
    Entry { inode: node, attr, ..Entry::default() }
}

fn complain(error: &std::io::Error) {
    // A guest can ask again and again.
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        eprintln!(
            "ringway: file watchers in the guest will not hear of changes on the host: {error}. \
             Raise `fs.inotify.max_user_instances`."
        );
    });
}

impl Echo {
    /// Whether a request is for this side of the share.
    pub fn claims(fuse: &Fuse, request: &InHeader) -> bool {
        let thread = fuse.share().relay.as_ref().and_then(|relay| relay.thread);
        request.nodeid == STEPS
            || thread == Some(request.pid) && ACTED.iter().any(|acted| *acted as u32 == request.opcode)
    }

    /// The file of steps, if that is what this name is.
    pub fn find_steps(parent: u64, name: &CStr) -> Option<Entry> {
        (parent == ROOT_ID && name == changes::FILE).then(|| imagined(STEPS, FileType::RegularFile))
    }

    fn step_at(&self, parent: u64, name: &CStr) -> Option<Step> {
        self.0.share().relay.as_ref()?.step_at(parent, name).cloned()
    }

    fn make(&self, action: Action, parent: u64, name: &CStr) -> Result<Entry> {
        self.step_at(parent, name).filter(|step| step.action == action).ok_or(Errno::PERM)?;
        self.0.share().enter(parent, Name::new(name)?)
    }

    fn remove(&self, action: Action, parent: u64, name: &CStr) -> Result<()> {
        let step = self.step_at(parent, name).filter(|step| step.action == action).ok_or(Errno::PERM)?;
        // The guest now takes it for dead. If it was only moved, it needs a new node.
        if let Some(node) = step.node {
            self.0.share().nodes.retire(node);
        }
        Ok(())
    }

    /// What had the name before it was removed.
    fn recall(&self, step: &Step, kind: FileType) -> Entry {
        let mut share = self.0.share();
        let Some((id, kind)) =
            step.node.and_then(|id| Some((id, share.nodes.hold(id).ok()?.identity.kind())))
        else {
            return imagined(share.nodes.unused_id(), kind);
        };
        // A program may have it open, and must not see it shrink.
        let entry = imagined(id, kind);
        Entry { attr: share.status(id).map_or(entry.attr, |(status, _)| status), ..entry }
    }
}

impl FileSystem for Echo {
    type Inode = u64;
    type Handle = u64;

    fn lookup(&self, _: &Context, parent: u64, name: &CStr) -> Result<Entry> {
        match self.step_at(parent, name) {
            Some(step) if step.action == Action::RemoveFile => Ok(self.recall(&step, FileType::RegularFile)),
            Some(step) if step.action == Action::RemoveFolder => Ok(self.recall(&step, FileType::Directory)),
            Some(Step { action: Action::MakeFile | Action::MakeFolder | Action::MakeLink, .. }) => {
                Err(Errno::NOENT.into())
            }
            _ => self.0.share().enter(parent, Name::new(name)?),
        }
    }

    fn mknod(&self, _: &Context, parent: u64, name: &CStr, _: u32, _: u32, _: u32) -> Result<Entry> {
        self.make(Action::MakeFile, parent, name)
    }

    fn mkdir(&self, _: &Context, parent: u64, name: &CStr, _: u32, _: u32) -> Result<Entry> {
        self.make(Action::MakeFolder, parent, name)
    }

    fn symlink(&self, _: &Context, _: &CStr, parent: u64, name: &CStr) -> Result<Entry> {
        self.make(Action::MakeLink, parent, name)
    }

    fn unlink(&self, _: &Context, parent: u64, name: &CStr) -> Result<()> {
        self.remove(Action::RemoveFile, parent, name)
    }

    fn rmdir(&self, _: &Context, parent: u64, name: &CStr) -> Result<()> {
        self.remove(Action::RemoveFolder, parent, name)
    }

    fn setattr(
        &self,
        _: &Context,
        node: u64,
        _: stat64,
        _: Option<u64>,
        _: SetattrValid,
    ) -> Result<(stat64, Duration)> {
        self.0.share().status(node)
    }

    fn getattr(&self, _: &Context, _: u64, _: Option<u64>) -> Result<(stat64, Duration)> {
        Ok((imagined(STEPS, FileType::RegularFile).attr, Duration::ZERO))
    }

    fn open(
        &self,
        _: &Context,
        node: u64,
        _: u32,
        _: u32,
    ) -> Result<(Option<u64>, OpenOptions, Option<u32>)> {
        if node != STEPS {
            // No handle has this number.
            return Ok((Some(0), OpenOptions::empty(), None));
        }
        let mut share = self.0.share();
        if share.relay.is_some() {
            return Err(Errno::BUSY.into());
        }
        share.relay = Some(Relay::new(&share.descriptors).inspect_err(complain)?);
        Ok((Some(0), OpenOptions::DIRECT_IO, None))
    }

    fn read(
        &self,
        caller: &Context,
        _: u64,
        _: u64,
        guest: &mut dyn ZeroCopyWriter,
        _: u32,
        _: u64,
        _: Option<u64>,
        _: u32,
    ) -> Result<usize> {
        let share = &mut *self.0.share();
        let (relay, thread) = (share.relay.as_mut().ok_or(Errno::BADF)?, caller.pid as u32);
        if *relay.thread.get_or_insert(thread) != thread {
            return Err(Errno::BUSY.into());
        }
        guest.write(&relay.advance(&mut share.nodes))
    }

    fn release(&self, _: &Context, _: u64, _: u32, _: u64, _: bool, _: bool, _: Option<u64>) -> Result<()> {
        self.0.share().relay = None;
        Ok(())
    }
}
