//! A sandbox's output. The newest [`LOG_BYTES`] are kept in a file that is written as a ring.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::buffer::spare_capacity;
use serde::Serialize;
use tokio::net::unix::pipe;
use tokio::sync::{mpsc, oneshot};
use tokio_uring::fs::File;

use super::state_dir::create_private;
use crate::error::{Context, Error, Result};
use crate::limits::{LOG_BYTES, LOG_CHUNK_BYTES, LOG_PAUSE};

/// Offsets count the bytes written since the sandbox started.
#[derive(Default, Serialize)]
pub struct Excerpt {
    /// With U+FFFD for whatever is not UTF-8.
    pub text: String,
    /// Where `text` starts: later than was asked, if that part is no longer kept.
    pub offset: u64,
    pub next_offset: u64,
}

/// The way to the task that owns the pipe and the file.
pub(super) struct Log(mpsc::Sender<Request>);

enum Request {
    Read { offset: u64, answer: oneshot::Sender<io::Result<Excerpt>> },
    Stop,
}

impl Log {
    /// Also returns what the sandbox writes to.
    pub async fn start(path: &Path) -> Result<(Self, OwnedFd)> {
        let file = create_private(path).await.context(format_args!("make {}", path.display()))?;
        let ends = pipe::pipe().and_then(|(writer, reader)| Ok((writer.into_blocking_fd()?, reader)));
        let (writer, reader) = ends.context("make a pipe for the sandbox's output")?;
        let (sender, requests) = mpsc::channel(1);
        tokio_uring::spawn(keep(Ring { file, start: 0, end: 0, failing: false }, reader, requests));
        Ok((Self(sender), writer))
    }

    pub async fn read(&self, offset: u64) -> Result<Excerpt> {
        let (answer, excerpt) = oneshot::channel();
        let _ = self.0.send(Request::Read { offset, answer }).await;
        let excerpt = excerpt.await.map_err(|_| Error::from(ringway_proxy::Error::Removed))?;
        excerpt.context("read the sandbox's output")
    }

    pub async fn stop(&self) {
        let _ = self.0.send(Request::Stop).await;
        self.0.closed().await;
    }
}

async fn keep(mut ring: Ring, pipe: pipe::Receiver, mut requests: mpsc::Receiver<Request>) {
    let mut open = true;
    loop {
        tokio::select! {
            _ = pipe.readable(), if open => {
                open = ring.take(|chunk| pipe.try_read_buf(chunk)).await;
                tokio::time::sleep(LOG_PAUSE).await;
            }
            request = requests.recv() => {
                let Some(Request::Read { offset, answer }) = request else { return };
                // The answer includes all that was written before the question, noticed yet or not.
                open = ring.take(|chunk| Ok(rustix::io::read(&pipe, spare_capacity(chunk))?)).await;
                let _ = answer.send(ring.read(offset, open).await);
            }
        }
    }
}

/// Holds the bytes from `start` to `end`, each at its offset modulo [`LOG_BYTES`].
struct Ring {
    file: File,
    start: u64,
    end: u64,
    failing: bool,
}

impl Ring {
    /// Appends the chunk that `read` gives. Returns whether more may come.
    async fn take(&mut self, read: impl FnOnce(&mut Vec<u8>) -> io::Result<usize>) -> bool {
        let mut chunk = Vec::with_capacity(LOG_CHUNK_BYTES);
        match read(&mut chunk) {
            Ok(0) => return false,
            Ok(_) => self.append(chunk).await,
            Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
        }
        true
    }

    async fn append(&mut self, mut chunk: Vec<u8>) {
        let place = self.end % LOG_BYTES;
        self.end += chunk.len() as u64;
        self.start = self.start.max(self.end.saturating_sub(LOG_BYTES));
        let wrapped = chunk.split_off(chunk.len().min((LOG_BYTES - place) as usize));
        let written = self.file.write_all_at(chunk, place).await.0;
        let written = written.and(self.file.write_all_at(wrapped, 0).await.0);
        // A full disk loses output, and does not hold up the sandbox.
        if let Err(error) = &written {
            self.start = self.end;
            if !self.failing {
                tracing::warn!("cannot keep a sandbox's output: {error}");
            }
        }
        self.failing = written.is_err();
    }

    /// While `more_may_come`, the start of a character waits for its rest.
    async fn read(&self, offset: u64, more_may_come: bool) -> io::Result<Excerpt> {
        let offset = offset.clamp(self.start, self.end);
        let (place, length) = (offset % LOG_BYTES, self.end - offset);
        let before_wrap = length.min(LOG_BYTES - place);
        let mut bytes = Vec::new();
        for (place, length) in [(place, before_wrap), (0, length - before_wrap)] {
            let (result, part) = self.file.read_exact_at(vec![0; length as usize], place).await;
            result?;
            bytes.extend(part);
        }
        if more_may_come {
            bytes.truncate(bytes.len() - unfinished_bytes(&bytes));
        }
        let next_offset = offset + bytes.len() as u64;
        Ok(Excerpt { text: String::from_utf8_lossy(&bytes).into_owned(), offset, next_offset })
    }
}

/// The length of the incomplete UTF-8 character that `bytes` end in, if they do.
fn unfinished_bytes(bytes: &[u8]) -> usize {
    let tail = bytes.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
    if str::from_utf8(tail).is_err_and(|error| error.error_len().is_none()) { tail.len() } else { 0 }
}
