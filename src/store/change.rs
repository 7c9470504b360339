//! Every way in which a sandbox's record changes.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::SystemTime;

use ringway_egress::Policy;
use rusqlite::Connection;
use serde::Serialize;
use serde_json::{Value, json};

use super::failure::Failure;
use super::{Ending, Record, SavedForward};
use crate::sandbox::{Anchor, Protocol};

pub enum Change {
    /// Comes before anything is made, so that whatever a crash leaves can be found.
    Begin(Box<Beginning>),
    /// Comes before its processes may outlive the daemon.
    Anchor(Anchor),
    /// Its creation is about to be acknowledged.
    Finish {
        expires_at: Option<SystemTime>,
        proxy_port: Option<u16>,
        http_port: Option<u16>,
        forwards: Vec<SavedForward>,
        has_connected: bool,
    },
    /// An attached guest's agent has connected for the first time.
    Connected,
    Token(String),
    Policy(Policy),
    AddGrant(u16),
    RemoveGrant(u16),
    AddForward(SavedForward),
    RemoveForward(SavedForward),
    End(Ending),
    /// Its deletion begins, and will be finished whatever happens.
    Doom,
    /// Nothing is left of it.
    Forget,
}

pub struct Beginning {
    spec: Value,
    runtime_reason: String,
    token: String,
    created_at: SystemTime,
    scratch: Option<PathBuf>,
    policy: Option<Policy>,
    grants: Vec<u16>,
}

/// What a change needs of the disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// Free space, and a flush.
    Room,
    /// Only free space. It is about processes, which a loss of power ends too.
    RoomButNoFlush,
    /// Only a flush. The store does not grow, so this works on a full disk.
    NoRoom,
}

impl Change {
    pub fn begin(record: &Record) -> Self {
        let mut spec = json!(record.spec);
        // The API's answers add it by themselves.
        spec["workdir"] = json!(record.spec.workdir);
        Self::Begin(Box::new(Beginning {
            spec,
            runtime_reason: record.spec.runtime_reason.clone(),
            token: record.token.reveal().into(),
            created_at: record.created_at,
            scratch: record.scratch.clone(),
            policy: record.policy.clone(),
            grants: record.grants.iter().map(|port| port.get()).collect(),
        }))
    }

    pub(super) fn need(&self) -> Need {
        match self {
            Self::Begin(_) | Self::Anchor(_) => Need::RoomButNoFlush,
            Self::Finish { .. }
            | Self::Policy(_)
            | Self::AddGrant(_)
            | Self::AddForward(_)
            | Self::End(_) => Need::Room,
            Self::Connected
            | Self::Token(_)
            | Self::RemoveGrant(_)
            | Self::RemoveForward(_)
            | Self::Doom
            | Self::Forget => Need::NoRoom,
        }
    }

    /// The caller has begun a transaction.
    pub(super) fn apply(self, db: &Connection, id: &str) -> Result<(), Failure> {
        match self {
            Self::Begin(beginning) => return beginning.apply(db, id),
            Self::Anchor(anchor) => {
                db.execute("UPDATE sandboxes SET anchor = ?2 WHERE id = ?1", (id, text(&anchor)?))
            }
            Self::Finish { expires_at, proxy_port, http_port, forwards, has_connected } => {
                forwards.into_iter().try_for_each(|forward| Self::AddForward(forward).apply(db, id))?;
                // A deletion may have overtaken it.
                db.execute(
                    "UPDATE sandboxes
                     SET phase = 'live', expires_at = ?2, proxy_port = ?3, http_port = ?4, has_connected = ?5
                     WHERE id = ?1 AND phase = 'init'",
                    (id, expires_at.map(millis), proxy_port, http_port, has_connected),
                )
            }
            Self::Connected => db.execute("UPDATE sandboxes SET has_connected = 1 WHERE id = ?", [id]),
            Self::Token(token) => db.execute("UPDATE sandboxes SET token = ?2 WHERE id = ?1", (id, token)),
            Self::Policy(policy) => {
                db.execute("INSERT OR REPLACE INTO policies VALUES (?, ?)", (id, text(&policy)?))
            }
            Self::AddGrant(port) => {
                db.execute("INSERT OR IGNORE INTO grants (sandbox, port) VALUES (?, ?)", (id, port))
            }
            Self::RemoveGrant(port) => {
                db.execute("DELETE FROM grants WHERE sandbox = ? AND port = ?", (id, port))
            }
            Self::AddForward(SavedForward { host_port, guest_port, kind }) => match db.execute(
                "INSERT INTO forwards (sandbox, protocol, host_port, guest_port, auth)
                 VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
                (id, name(kind.protocol), host_port, guest_port, kind.auth),
            ) {
                Ok(0) => return Err(Failure::PortKept(host_port)),
                added => added,
            },
            Self::RemoveForward(SavedForward { host_port, kind, .. }) => db.execute(
                "DELETE FROM forwards WHERE sandbox = ? AND protocol = ? AND host_port = ?",
                (id, name(kind.protocol), host_port),
            ),
            Self::End(Ending { exit_code, fault }) => db.execute(
                "UPDATE sandboxes SET exit_code = ?2, fault = ?3 WHERE id = ?1",
                (id, exit_code, fault.as_ref().map(text).transpose()?),
            ),
            Self::Doom => {
                // Their ports are free for others before the rest has gone.
                db.execute("DELETE FROM forwards WHERE sandbox = ?", [id])?;
                db.execute("UPDATE sandboxes SET phase = 'gone' WHERE id = ?", [id])
            }
            Self::Forget => db.execute("DELETE FROM sandboxes WHERE id = ?", [id]),
        }?;
        Ok(())
    }
}

impl Beginning {
    fn apply(self, db: &Connection, id: &str) -> Result<(), Failure> {
        // The disk may have failed as the id's last holder was forgotten.
        Change::Forget.apply(db, id)?;
        let scratch = self.scratch.as_ref().map(|path| path.as_os_str().as_bytes());
        db.execute(
            "INSERT INTO sandboxes (id, phase, token, created_at, scratch) VALUES (?, 'init', ?, ?, ?)",
            (id, self.token, millis(self.created_at), scratch),
        )?;
        db.execute("INSERT INTO specs VALUES (?, ?, ?)", (id, text(&self.spec)?, self.runtime_reason))?;
        let grants = self.grants.into_iter().map(Change::AddGrant);
        grants.chain(self.policy.map(Change::Policy)).try_for_each(|change| change.apply(db, id))
    }
}

fn text(value: &impl Serialize) -> Result<String, Failure> {
    serde_json::to_string(value).map_err(|error| Failure::Io(error.into()))
}

fn millis(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64
}

fn name(protocol: Protocol) -> &'static str {
    if protocol.is_tcp() { "tcp" } else { "udp" }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU16;

    use super::*;
    use crate::daemon::{Kind, Spec};
    use crate::secret::Secret;
    use crate::store::{MIGRATIONS, Phase, Saved, schema};

    const FORWARD: SavedForward = SavedForward {
        host_port: 9,
        guest_port: NonZeroU16::MIN,
        kind: Kind { protocol: Protocol::Tcp, auth: false },
    };

    fn begin(db: &Connection, id: &str) {
        let record = Record::new(id.parse().unwrap(), Spec::default(), Secret::generate().unwrap(), None);
        Change::begin(&record).apply(db, id).unwrap();
    }

    fn store_with(ids: &[&str]) -> Connection {
        let mut db = Connection::open_in_memory().unwrap();
        schema::migrate(&mut db, MIGRATIONS).unwrap();
        ids.iter().for_each(|id| begin(&db, id));
        db
    }

    #[test]
    fn a_host_port_is_kept_for_its_forward_until_that_is_doomed() {
        let db = store_with(&["a", "b"]);
        Change::AddForward(FORWARD).apply(&db, "a").unwrap();
        assert!(matches!(Change::AddForward(FORWARD).apply(&db, "b"), Err(Failure::PortKept(9))));
        let udp = SavedForward { kind: Kind { protocol: Protocol::Udp, auth: false }, ..FORWARD };
        Change::AddForward(udp).apply(&db, "b").unwrap();
        Change::Doom.apply(&db, "a").unwrap();
        Change::AddForward(FORWARD).apply(&db, "b").unwrap();
    }

    #[test]
    fn a_deletion_that_overtakes_the_creation_stands_and_an_heir_inherits_nothing() {
        let db = store_with(&["a"]);
        let (expires_at, forwards) = (None, vec![FORWARD]);
        let finish =
            Change::Finish { expires_at, proxy_port: None, http_port: None, forwards, has_connected: true };
        for change in [Change::AddGrant(7), Change::Policy(Policy::default()), Change::Doom, finish] {
            change.apply(&db, "a").unwrap();
        }
        let read = || Saved::read(&db).unwrap().records.remove(0);
        assert!(read().phase == Phase::Deleting && read().policy.is_some());

        begin(&db, "a");
        let heir = read();
        assert!(heir.phase == Phase::Creating && heir.policy.is_none());
        assert!(heir.grants.is_empty() && heir.forwards.is_empty());
    }
}
