//! The one thread that writes the store, and so waits for the disk.

use std::sync::mpsc::Receiver;

use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::oneshot;

use super::change::Need;
use super::failure::Failure;
use super::file::StoreFile;
use super::schema::header_field;
use crate::error::Result;
use crate::limits::STORE_SPARE_BYTES;

pub(super) type Work = Box<dyn FnOnce(&Connection) -> Result<(), Failure> + Send>;

pub(super) enum Job {
    Write { need: Need, work: Work, answer: oneshot::Sender<Result<()>> },
    Close(oneshot::Sender<()>),
}

pub(super) struct Writer {
    connection: Connection,
    file: StoreFile,
    /// The log has said that writes fail.
    has_warned: bool,
}

impl Writer {
    pub fn new(connection: Connection, file: StoreFile) -> Self {
        Self { connection, file, has_warned: false }
    }

    pub fn run(mut self, jobs: Receiver<Job>) {
        for job in jobs {
            match job {
                Job::Write { need, work, answer } => {
                    let outcome = self.write(need, work);
                    let _ = answer.send(self.report(need, outcome));
                }
                Job::Close(answer) => {
                    self.close();
                    let _ = answer.send(());
                    return;
                }
            }
        }
    }

    fn write(&mut self, need: Need, work: Work) -> Result<(), Failure> {
        // `FULL` flushes the log at the commit, and with it every change before.
        let synchronous = if need == Need::RoomButNoFlush { "NORMAL" } else { "FULL" };
        self.connection.pragma_update(None, "synchronous", synchronous)?;
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let before = size_bytes(&transaction)?;
        work(&transaction)?;
        let growth = size_bytes(&transaction)?.saturating_sub(before);
        // A change could fit in the log and not in the store. The log could then never be emptied, and soon not
        // even a deletion would fit.
        if need != Need::NoRoom && !has_room(&self.file, 2 * growth + STORE_SPARE_BYTES) {
            return Err(Failure::Full);
        }
        transaction.commit()?;
        if growth > 0 {
            self.checkpoint("PASSIVE");
        }
        Ok(())
    }

    /// Copies the log into the store. If that fails, the log still has everything.
    fn checkpoint(&self, mode: &str) {
        if let Err(error) = self.connection.execute_batch(&format!("PRAGMA wal_checkpoint({mode})")) {
            tracing::debug!("cannot empty the store's log: {error}");
        }
    }

    /// Logs the first of a run of failures.
    fn report(&mut self, need: Need, outcome: Result<(), Failure>) -> Result<()> {
        let Err(failure) = outcome else {
            self.has_warned &= need == Need::NoRoom;
            return Ok(());
        };
        let is_callers = matches!(failure, Failure::PortKept(_));
        let error = failure.explain("write to", &self.file.path);
        if !is_callers && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("{error}");
        }
        Err(error)
    }

    /// Leaves everything in the store's own file, so that a copy of that is a backup.
    fn close(self) {
        // It would wait for a reader.
        let _ = self.connection.busy_timeout(std::time::Duration::ZERO);
        self.checkpoint("TRUNCATE");
        self.file.reserve_log();
    }
}

fn size_bytes(connection: &Connection) -> Result<u64, Failure> {
    Ok(u64::from(header_field(connection, "page_count")?) * u64::from(header_field(connection, "page_size")?))
}

/// True, too, for a file system that does not say.
fn has_room(file: &StoreFile, bytes: u64) -> bool {
    let Ok(disk) = rustix::fs::statvfs(&file.path) else { return true };
    disk.f_blocks == 0 || disk.f_bavail.saturating_mul(disk.f_frsize) >= bytes
}
