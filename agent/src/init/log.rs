//! Passes the command's output to the host through the file server, which is there even when no proxy is.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::mpsc::{Receiver, sync_channel};

use ringway_tunnel::stdio::LOG_FILE;
use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::mount::{OpenTreeFlags, open_tree};

/// What a pipe holds.
const CHUNK_BYTES: usize = 64 << 10;

pub(super) struct Log(File);

impl Log {
    /// The root must be the share, and still writable.
    pub fn open() -> io::Result<Self> {
        // On a mount of its own, or the root could not be made read-only.
        let share = open_tree(CWD, "/", OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
        Ok(Self(openat(share, LOG_FILE, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?.into()))
    }

    /// Starts a thread that copies `pipe` to its end. The returned channel closes when the host has it all.
    pub fn copy(mut self, pipe: OwnedFd) -> io::Result<Receiver<()>> {
        let (busy, done) = sync_channel(0);
        let copy = move || {
            let (mut pipe, mut chunk) = (File::from(pipe), vec![0; CHUNK_BYTES]);
            while let Ok(length @ 1..) = pipe.read(&mut chunk) {
                // A log that fails costs the command only its words.
                let _ = self.0.write_all(&chunk[..length]);
            }
            drop(busy);
        };
        std::thread::Builder::new().name("ringway-stdio".into()).spawn(copy)?;
        Ok(done)
    }
}
