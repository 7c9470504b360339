//! What the store holds, and reading all of it.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use ringway_egress::Policy;
use rusqlite::{Connection, Row};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::failure::Failure;
use crate::daemon::{Kind, Spec};
use crate::error::{Code, Error};
use crate::sandbox::{Anchor, Id};
use crate::secret::Secret;

/// The year 9000. Later times cannot be shown.
const LATEST_MILLIS: u64 = 221_845_392_000_000;

#[derive(Default)]
pub struct Saved {
    pub records: Vec<Record>,
    pub ports: GatewayPorts,
}

/// Those that the kernel chose.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct GatewayPorts {
    pub plain: Option<NonZeroU16>,
    pub tls: Option<NonZeroU16>,
}

/// One sandbox.
pub struct Record {
    pub id: Id,
    pub phase: Phase,
    pub spec: Spec,
    /// It also signs the sandbox's links, cookies and routes.
    pub token: Secret,
    pub created_at: SystemTime,
    pub expires_at: Option<SystemTime>,
    pub anchor: Option<Anchor>,
    pub scratch: Option<PathBuf>,
    pub proxy_port: Option<NonZeroU16>,
    pub http_port: Option<NonZeroU16>,
    pub has_connected: bool,
    pub ending: Option<Ending>,
    pub policy: Option<Policy>,
    /// Oldest first.
    pub grants: Vec<NonZeroU16>,
    /// Oldest first.
    pub forwards: Vec<SavedForward>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Its creation has not been acknowledged.
    Creating,
    Live,
    /// Its deletion has begun.
    Deleting,
}

#[derive(Clone, Copy)]
pub struct SavedForward {
    pub host_port: u16,
    pub guest_port: NonZeroU16,
    pub kind: Kind,
}

/// How a sandbox came to be `exited`.
#[derive(Clone)]
pub struct Ending {
    pub exit_code: i32,
    pub fault: Option<Error>,
}

#[derive(Deserialize)]
struct Fault {
    code: Code,
    cause: String,
    remediation: String,
}

impl Saved {
    pub(super) fn read(connection: &Connection) -> Result<Self, Failure> {
        let mut statement = connection.prepare(
            "SELECT * FROM sandboxes
             LEFT JOIN specs ON specs.sandbox = id
             LEFT JOIN policies ON policies.sandbox = id
             ORDER BY id",
        )?;
        let records = statement.query_and_then([], |row| Record::read(connection, row))?;
        let ports = connection.query_one("SELECT plain_port, tls_port FROM gateway", [], |row| {
            Ok(GatewayPorts { plain: row.get(0)?, tls: row.get(1)? })
        })?;
        Ok(Self { records: records.collect::<Result<_, _>>()?, ports })
    }
}

impl GatewayPorts {
    pub(super) fn write(self, connection: &Connection) -> Result<(), Failure> {
        connection.execute("UPDATE gateway SET plain_port = ?, tls_port = ?", (self.plain, self.tls))?;
        Ok(())
    }
}

impl Record {
    /// A sandbox whose creation begins. It takes from `spec` the parts that can change.
    pub fn new(id: Id, mut spec: Spec, token: Secret, scratch: Option<PathBuf>) -> Self {
        Self {
            id,
            phase: Phase::Creating,
            token,
            created_at: SystemTime::now(),
            expires_at: None,
            anchor: None,
            scratch,
            proxy_port: None,
            http_port: None,
            has_connected: false,
            ending: None,
            policy: spec.network_policy.take(),
            grants: std::mem::take(&mut spec.host_ports),
            forwards: Vec::new(),
            spec,
        }
    }

    fn read(connection: &Connection, row: &Row) -> Result<Self, Failure> {
        let id = Id::try_from(row.get::<_, String>("id")?);
        let id = id.map_err(|_| Failure::Damaged("a sandbox has no valid id".into()))?;
        let fields = Fields { row, id: &id };
        let mut spec: Spec = fields.json("spec")?.ok_or_else(|| fields.bad("spec"))?;
        spec.runtime_reason = row.get("runtime_reason")?;
        let fault = fields.json("fault")?.map(|it: Fault| it.code.because(it.cause, it.remediation));

        let mut grants = connection.prepare("SELECT port FROM grants WHERE sandbox = ? ORDER BY position")?;
        let grants = grants.query_map([id.as_str()], |row| row.get(0))?.collect::<Result<_, _>>()?;
        let mut forwards =
            connection.prepare("SELECT * FROM forwards WHERE sandbox = ? ORDER BY position")?;
        let forwards = forwards.query_and_then([id.as_str()], |row| Fields { row, id: &id }.forward())?;
        Ok(Self {
            phase: match &*row.get::<_, String>("phase")? {
                "init" => Phase::Creating,
                "live" => Phase::Live,
                "gone" => Phase::Deleting,
                _ => return Err(fields.bad("phase")),
            },
            spec,
            token: Secret::parse(&row.get::<_, String>("token")?).ok_or_else(|| fields.bad("token"))?,
            created_at: fields.time("created_at")?.ok_or_else(|| fields.bad("created_at"))?,
            expires_at: fields.time("expires_at")?,
            anchor: fields.json("anchor")?,
            scratch: row.get::<_, Option<Vec<u8>>>("scratch")?.map(|path| OsString::from_vec(path).into()),
            proxy_port: row.get("proxy_port")?,
            http_port: row.get("http_port")?,
            has_connected: row.get("has_connected")?,
            ending: row.get::<_, Option<i32>>("exit_code")?.map(|exit_code| Ending { exit_code, fault }),
            policy: fields.json("policy")?,
            grants,
            forwards: forwards.collect::<Result<_, _>>()?,
            id: id.clone(),
        })
    }
}

/// One row of the sandbox `id`.
struct Fields<'a> {
    row: &'a Row<'a>,
    id: &'a Id,
}

impl Fields<'_> {
    /// It does not quote the value, which may be a secret.
    fn bad(&self, column: &str) -> Failure {
        Failure::Damaged(format!("the sandbox `{}` has no valid `{column}`", self.id))
    }

    fn json<T: DeserializeOwned>(&self, column: &str) -> Result<Option<T>, Failure> {
        let text: Option<String> = self.row.get(column)?;
        text.map(|text| serde_json::from_str(&text).map_err(|_| self.bad(column))).transpose()
    }

    fn time(&self, column: &str) -> Result<Option<SystemTime>, Failure> {
        let Some(millis) = self.row.get::<_, Option<i64>>(column)? else { return Ok(None) };
        let millis = u64::try_from(millis).ok().filter(|&millis| millis <= LATEST_MILLIS);
        Ok(Some(SystemTime::UNIX_EPOCH + Duration::from_millis(millis.ok_or_else(|| self.bad(column))?)))
    }

    fn forward(&self) -> Result<SavedForward, Failure> {
        let protocol = self.row.get::<_, String>("protocol")?.parse().map_err(|_| self.bad("protocol"))?;
        Ok(SavedForward {
            host_port: self.row.get::<_, NonZeroU16>("host_port")?.get(),
            guest_port: self.row.get("guest_port")?,
            kind: Kind { protocol, auth: self.row.get("auth")? },
        })
    }
}
