//! A line in the log for each connection to a host port. Cores never wait for it: a thread of its own writes.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use crate::error::{Context, Result};
use crate::limits::{
    HOST_PORT_LOG_BURST, HOST_PORT_LOG_INTERVAL, HOST_PORT_LOG_QUEUE, HOST_PORT_LOG_TIMEOUT,
};
use crate::sandbox::Id;

#[derive(Clone)]
pub struct HostPortLog {
    queue: mpsc::Sender<Entry>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    connections: AtomicU64,
    dropped: AtomicU64,
}

enum Entry {
    Line(Arc<Id>, u16),
    /// Dropped once all before it is written.
    Mark(oneshot::Sender<()>),
}

impl HostPortLog {
    pub(super) fn start() -> Result<Self> {
        let (queue, entries) = mpsc::channel(HOST_PORT_LOG_QUEUE);
        let log = Self { queue, counts: Arc::default() };
        let (thread, counts) = (std::thread::Builder::new().name("ringway-log".into()), log.counts.clone());
        thread.spawn(move || write(entries, &counts)).context("start the log of host ports")?;
        Ok(log)
    }

    /// Takes the port of each connection. One sandbox can neither fill the disk nor crowd out the others' lines.
    pub(super) fn of_sandbox(&self, id: &Id) -> impl Fn(u16) + Send + use<> {
        let (log, id, paid_until) = (self.clone(), Arc::new(id.clone()), Cell::new(Instant::now()));
        move |port| {
            let now = Instant::now();
            let next = paid_until.get().max(now) + HOST_PORT_LOG_INTERVAL;
            let is_allowed = next - now <= HOST_PORT_LOG_INTERVAL * HOST_PORT_LOG_BURST;
            if is_allowed {
                paid_until.set(next);
            }
            log.add(&id, port, is_allowed);
        }
    }

    fn add(&self, id: &Arc<Id>, port: u16, is_allowed: bool) {
        self.counts.connections.fetch_add(1, Ordering::Relaxed);
        if !is_allowed || self.queue.try_send(Entry::Line(Arc::clone(id), port)).is_err() {
            self.counts.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn connections(&self) -> u64 {
        self.counts.connections.load(Ordering::Relaxed)
    }

    /// Lines that were over their sandbox's rate, or found the queue full.
    pub fn dropped(&self) -> u64 {
        self.counts.dropped.load(Ordering::Relaxed)
    }

    /// Waits for the lines so far to be written, unless the output is stuck.
    pub async fn flush(&self) {
        let (mark, passed) = oneshot::channel();
        let flushed = async {
            let _ = self.queue.send(Entry::Mark(mark)).await;
            passed.await
        };
        let _ = tokio::time::timeout(HOST_PORT_LOG_TIMEOUT, flushed).await;
    }
}

fn write(mut entries: mpsc::Receiver<Entry>, counts: &Counts) {
    let (mut batch, mut reported) = (Vec::new(), 0);
    while entries.blocking_recv_many(&mut batch, HOST_PORT_LOG_QUEUE) > 0 {
        let dropped = counts.dropped.load(Ordering::Relaxed);
        if dropped > reported {
            tracing::warn!(
                "{} connections to host ports were not logged: they came too fast",
                dropped - reported
            );
            reported = dropped;
        }
        for entry in batch.drain(..) {
            match entry {
                Entry::Line(id, port) => tracing::info!("sandbox {id} connects to host port {port}"),
                Entry::Mark(mark) => drop(mark),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_finds_the_queue_full_is_counted() {
        let (queue, entries) = mpsc::channel(2);
        let (log, id) = (HostPortLog { queue, counts: Arc::default() }, Arc::new("a".parse().unwrap()));
        (0..5).for_each(|_| log.add(&id, 80, true));
        assert_eq!((log.connections(), entries.len(), log.dropped()), (5, 2, 3));
    }
}
