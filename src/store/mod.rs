//! What the daemon must not forget, in SQLite.
//!
//! The daemon reads the store once, at its start. From then on it only sends [`Change`]s to the [`writer`]'s
//! thread, which makes each in a transaction of its own, in the order sent.

mod change;
mod failure;
mod file;
mod log;
mod record;
mod schema;
mod writer;

use std::sync::mpsc::{self, SyncSender, TrySendError};

use tokio::sync::oneshot;

pub use self::change::Change;
use self::change::Need;
use self::file::StoreFile;
pub use self::record::{Ending, GatewayPorts, Phase, Record, Saved, SavedForward};
use self::schema::MIGRATIONS;
use self::writer::{Job, Work, Writer};
use crate::daemon::NetworkMode;
use crate::error::{Code, Context, Error, Result};
use crate::limits::STORE_QUEUE;
use crate::sandbox::Id;
use crate::settings::Settings;
use crate::signals::Signals;

#[derive(Clone)]
pub struct Store(SyncSender<Job>);

/// Whether this binary could start on the store, which another daemon has open. It changes no record.
///
/// Never call it in a process that has the store open: closing any descriptor of a file drops its locks.
pub fn check(settings: &Settings) -> Result<()> {
    let file = StoreFile::of(settings)?;
    let saved = file.inspect(file::Company::Writer, MIGRATIONS)?.ok_or_else(|| {
        Error::invalid(
            format!("there is no store {}, so every sandbox would be forgotten", file.path.display()),
            "Put that file back, or leave `mock` as it was. To start empty, stop the daemon and start it again.",
        )
    })?;
    admit(&saved, settings)
}

impl Store {
    /// The caller has the state dir's lock. A store that is refused has not been touched.
    pub fn open(settings: &Settings) -> Result<(Self, Saved)> {
        // Otherwise a limit on the size of files (`ulimit -f`) would end the daemon, and not just fail the write.
        Signals::catch([libc::SIGXFSZ])?;
        let file = StoreFile::of(settings)?;
        let saved = match file.inspect(file::Company::Alone, MIGRATIONS)? {
            Some(saved) => admit(&saved, settings).map(|()| saved)?,
            None => file.create(MIGRATIONS).map(|()| Saved::default())?,
        };
        let writer = Writer::new(file.connect(MIGRATIONS)?, file);
        let (sender, jobs) = mpsc::sync_channel(STORE_QUEUE);
        let thread = std::thread::Builder::new().name("ringway-store".into());
        thread.spawn(move || writer.run(jobs)).context("start the store's thread")?;
        Ok((Self(sender), saved))
    }

    /// The change takes its place in the order now, whether or not the answer is awaited. After an error the
    /// store is as it was.
    pub fn write(&self, id: &Id, change: Change) -> impl Future<Output = Result<()>> + use<> {
        let id = id.clone();
        self.submit(change.need(), Box::new(move |connection| change.apply(connection, id.as_str())))
    }

    pub async fn remember(&self, ports: GatewayPorts) -> Result<()> {
        self.submit(Need::NoRoom, Box::new(move |connection| ports.write(connection))).await
    }

    fn submit(&self, need: Need, work: Work) -> impl Future<Output = Result<()>> + use<> {
        let (answer, answered) = oneshot::channel();
        let is_full =
            matches!(self.0.try_send(Job::Write { need, work, answer }), Err(TrySendError::Full(_)));
        async move {
            if is_full {
                return Err(Code::NotReady.because(
                    format!("{STORE_QUEUE} changes wait for the disk already"),
                    "Check the disk of the state dir, and try again.",
                ));
            }
            answered.await.unwrap_or_else(|_| Err(stopping()))
        }
    }

    /// Returns once every earlier change is made, and the file is closed. Later ones fail.
    pub async fn close(&self) {
        let (answer, closed) = oneshot::channel();
        if self.0.try_send(Job::Close(answer)).is_ok() {
            let _ = closed.await;
        }
    }
}

pub fn stopping() -> Error {
    Code::NotReady.because("the daemon is stopping", "Try again once it is back.")
}

/// Refuses settings under which a stored sandbox could not have been created, and would be a danger.
fn admit(saved: &Saved, settings: &Settings) -> Result<()> {
    let reaches_api = |it: &&Record| it.phase == Phase::Live && it.spec.network_mode == NetworkMode::Host;
    match saved.records.iter().find(reaches_api) {
        Some(Record { id, .. }) if settings.api_key_file.is_none() && !settings.mock => Err(Error::invalid(
            format!("the sandbox `{id}` has `network_mode: host`, and could call an API that needs no key"),
            "Start with `--api-key-file`. To do without it, delete that sandbox first.",
        )),
        _ => Ok(()),
    }
}
