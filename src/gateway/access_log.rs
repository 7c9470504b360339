//! The access log. Cores put records in a bounded queue and never wait; a thread of its own writes them.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread;
use std::time::Instant;

use ringway_http::Record;
use tokio::sync::oneshot;

use crate::console;
use crate::error::{Context, Result};
use crate::limits::{ACCESS_LOG_BATCH, ACCESS_LOG_NOTICE, ACCESS_LOG_PAUSE, ACCESS_LOG_QUEUE};
use crate::settings::LogTarget;

#[derive(Clone)]
pub struct AccessLog {
    queue: SyncSender<Entry>,
    dropped: Arc<AtomicU64>,
}

enum Entry {
    Line(Record),
    /// Dropped once all before it is written.
    Mark(oneshot::Sender<()>),
}

impl AccessLog {
    pub(super) fn open(target: &LogTarget) -> Result<Option<Self>> {
        let output: Box<dyn Write + Send> = match target {
            LogTarget::Off => return Ok(None),
            LogTarget::StandardError => Box::new(io::stderr()),
            LogTarget::File(path) => {
                let file = File::options().append(true).create(true).mode(0o600).open(path);
                Box::new(file.context(format_args!("open the access log {}", path.display()))?)
            }
        };
        let ((queue, entries), dropped) = (sync_channel(ACCESS_LOG_QUEUE), Arc::default());
        let writer = Writer { output, dropped: Arc::clone(&dropped), reported: 0, failure: None };
        let started =
            thread::Builder::new().name("ringway-access".into()).spawn(move || writer.run(&entries));
        started.context("start the access log")?;
        Ok(Some(Self { queue, dropped }))
    }

    pub(super) fn add(&self, record: Record) {
        if self.queue.try_send(Entry::Line(record)).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Lines that found the queue full, or could not be written.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    /// Waits for the lines so far to be written, unless the output is stuck.
    pub async fn flush(&self) {
        let flushed = async {
            loop {
                let (mark, passed) = oneshot::channel();
                if self.queue.try_send(Entry::Mark(mark)).is_ok() {
                    return passed.await;
                }
                tokio::time::sleep(ACCESS_LOG_PAUSE).await;
            }
        };
        let _ = tokio::time::timeout(ACCESS_LOG_NOTICE, flushed).await;
    }
}

struct Writer {
    output: Box<dyn Write + Send>,
    dropped: Arc<AtomicU64>,
    /// How many of the dropped lines the daemon's log has told of.
    reported: u64,
    /// The newest error since then.
    failure: Option<io::Error>,
}

impl Writer {
    fn run(mut self, entries: &Receiver<Entry>) {
        let mut next_notice = Instant::now();
        loop {
            let first = if self.unreported() == 0 {
                entries.recv().map_err(RecvTimeoutError::from)
            } else {
                entries.recv_timeout(next_notice.saturating_duration_since(Instant::now()))
            };
            if matches!(first, Err(RecvTimeoutError::Disconnected)) {
                return;
            }
            let (mut text, mut lines, mut marks) = (String::new(), 0, Vec::new());
            for entry in first.into_iter().chain(entries.try_iter()).take(ACCESS_LOG_BATCH) {
                match entry {
                    Entry::Line(record) => {
                        text += &console::ascii_json(&record.to_json());
                        text.push('\n');
                        lines += 1;
                    }
                    Entry::Mark(mark) => marks.push(mark),
                }
            }
            if let Err(error) = self.output.write_all(text.as_bytes()) {
                self.dropped.fetch_add(lines as u64, Ordering::Relaxed);
                self.failure = Some(error);
            }
            if self.unreported() > 0 && (next_notice <= Instant::now() || !marks.is_empty()) {
                self.report();
                next_notice = Instant::now() + ACCESS_LOG_NOTICE;
            }
            drop(marks);
            if lines < ACCESS_LOG_BATCH {
                thread::sleep(ACCESS_LOG_PAUSE);
            }
        }
    }

    fn unreported(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed) - self.reported
    }

    fn report(&mut self) {
        let lines = self.unreported();
        self.reported += lines;
        match self.failure.take() {
            Some(error) => tracing::warn!("the access log has dropped {lines} lines: {error}"),
            None => tracing::warn!("the access log has dropped {lines} lines: its output is too slow"),
        }
    }
}
