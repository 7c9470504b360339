//! A sandbox's output. Its keeper writes the newest of it to a ring, whether or not a daemon runs.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use ringway_vmm::keeper::{self, ring};
use serde::Serialize;
use tokio::sync::Mutex;

use crate::error::{Context, Result};

/// Offsets count the bytes written since the sandbox started.
#[derive(Default, Serialize)]
pub struct Excerpt {
    /// With U+FFFD for whatever is not UTF-8.
    pub text: String,
    /// Where `text` starts: later than was asked, if that part is no longer kept.
    pub offset: u64,
    pub next_offset: u64,
}

/// Its readers take turns, so a keeper that is stopped holds up one thread at most.
pub(super) struct Log(Arc<Mutex<Box<Path>>>);

impl Log {
    /// The ring at `path` need not exist yet.
    pub fn resume(path: &Path) -> Self {
        Self(Arc::new(Mutex::new(path.into())))
    }

    /// The answer includes all that was written before the question.
    pub async fn read(&self, offset: u64) -> Result<Excerpt> {
        let path = Arc::clone(&self.0).lock_owned().await;
        tokio::task::spawn_blocking(move || read(&path, offset)).await?.context("read the sandbox's output")
    }
}

fn read(path: &Path, offset: u64) -> io::Result<Excerpt> {
    let more_may_come = keeper::catch_up(&path.with_file_name(""));
    let (offset, mut bytes) = match ring::read(path, offset) {
        // It has yet to be made, or a crash of the host has cut it short.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
            (0, Vec::new())
        }
        found => found?,
    };
    // The start of a character waits for its rest.
    if more_may_come {
        bytes.truncate(bytes.len() - unfinished_bytes(&bytes));
    }
    let next_offset = offset + bytes.len() as u64;
    Ok(Excerpt { text: String::from_utf8_lossy(&bytes).into_owned(), offset, next_offset })
}

/// The length of the incomplete UTF-8 character that `bytes` end in, if they do.
fn unfinished_bytes(bytes: &[u8]) -> usize {
    let tail = bytes.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
    if str::from_utf8(tail).is_err_and(|error| error.error_len().is_none()) { tail.len() } else { 0 }
}
