//! How a guest's file watchers come to hear of changes on the host.
//!
//! Linux raises inotify events only for what passes through its own VFS. So init has a thread that acts each
//! change out, and the file server plays along: to that thread alone it shows the name as it was before, and
//! answers as if the call had made the change. Nothing is done to the host's files.
//!
//! Each read of [`FILE`] gives the next step: an [`Action`]'s byte, then a path relative to the share's root.
//! It gives nothing if there is none. One executable is at both ends, so this may change freely.

use std::ffi::CStr;

/// In the share's root, and not listed. It opens once, and belongs to the first thread that reads it.
pub const FILE: &CStr = c".ringway-changes";

/// The most that one read gives.
pub const MAX_STEP_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    RemoveFile,
    RemoveFolder,
    MakeFile,
    MakeFolder,
    MakeLink,
    /// Set the time, then open for writing and close.
    Write,
    /// Only set the time: a program cannot start while it is open for writing.
    Touch,
}

impl Action {
    pub fn from_byte(byte: u8) -> Option<Self> {
        use Action::*;
        [RemoveFile, RemoveFolder, MakeFile, MakeFolder, MakeLink, Write, Touch]
            .into_iter()
            .find(|action| *action as u8 == byte)
    }
}
