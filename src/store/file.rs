//! The store's files: looking without touching, making them, and opening them to write.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};
use rustix::fs::{FallocateFlags, fallocate};

use super::failure::Failure;
use super::{Saved, log, schema};
use crate::error::{Context, Error, Result};
use crate::limits::{MAX_STORE_PATH_BYTES, STORE_BUSY_TIMEOUT, STORE_LOG_BYTES, STORE_LOG_PAGES};
use crate::settings::Settings;

const PRIVATE: u32 = 0o600;
/// What SQLite adds to the name for its write-ahead log, and for that log's index.
const LOG: &str = "-wal";
const INDEX: &str = "-shm";

pub(super) struct StoreFile {
    pub path: PathBuf,
}

/// Who else may have the store open.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Company {
    Alone,
    Writer,
}

impl StoreFile {
    pub fn of(settings: &Settings) -> Result<Self> {
        let path = settings.state_dir.join(if settings.mock { "mock.db" } else { "state.db" });
        // The other files lie beside what a link leads to.
        let path =
            path.canonicalize().or_else(|_| std::path::absolute(&path)).context("find the state dir")?;
        if path.as_os_str().len() > MAX_STORE_PATH_BYTES {
            return Err(Error::invalid(
                format!("the store's path is over {MAX_STORE_PATH_BYTES} bytes long: {}", path.display()),
                "Name a shorter one with `--state-dir`.",
            ));
        }
        Ok(Self { path })
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        let mut path = self.path.clone();
        path.as_mut_os_string().push(suffix);
        path
    }

    /// What the store holds, or would once migrated. `None` if there is none.
    pub fn inspect(&self, company: Company, migrations: &[&str]) -> Result<Option<Saved>> {
        if self.path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Ok(None);
        }
        self.read(company, migrations).map(Some).map_err(|failure| failure.explain("open", &self.path))
    }

    fn read(&self, company: Company, migrations: &[&str]) -> Result<Saved, Failure> {
        self.check_header(migrations)?;
        // A writer may be renewing the log's header.
        if company == Company::Alone {
            log::check_header(&self.beside(LOG))?;
        }
        let connection = self.connect_to_read(company)?;
        // One snapshot, whatever a writer does meanwhile.
        let snapshot = connection.unchecked_transaction()?;
        let version = schema::version(&snapshot)?;
        schema::recognise(schema::header_field(&snapshot, "application_id")?, version, migrations)?;
        schema::check_integrity(&snapshot)?;
        if version as usize == migrations.len() {
            return Saved::read(&snapshot);
        }
        drop(snapshot);
        // A rehearsal, on a copy in memory that lasts as long as this connection to it.
        let name = uri(&self.path, "vfs=memdb");
        let mut copy = Connection::open(&name)?;
        connection.execute("VACUUM INTO ?", [&name])?;
        schema::migrate(&mut copy, migrations)?;
        Saved::read(&copy)
    }

    /// SQLite takes an empty file for a new database and deletes its log, and lets the log hide a ruined header.
    fn check_header(&self, migrations: &[&str]) -> Result<(), Failure> {
        if !self.path.metadata()?.is_file() {
            return Err(Failure::Damaged("it is not a file".into()));
        }
        let mut header = Vec::new();
        File::open(&self.path)?.take(100).read_to_end(&mut header)?;
        if header.len() < 100 || !header.starts_with(b"SQLite format 3\0") {
            return Err(Failure::Damaged("it does not start as an SQLite database does".into()));
        }
        let field = |at: usize| u32::from_be_bytes(std::array::from_fn(|index| header[at + index]));
        schema::recognise(field(68), field(60), migrations)
    }

    /// An ordinary reader would make the log and its index, or rebuild the index.
    fn connect_to_read(&self, company: Company) -> Result<Connection, Failure> {
        let has_log = fs::exists(self.beside(LOG))?;
        let options = match company {
            _ if !has_log => "immutable=1",
            Company::Alone => "vfs=unix-none",
            Company::Writer => "",
        };
        let connection = connect(&uri(&self.path, options), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        if company == Company::Alone {
            // This keeps the index in our own memory.
            connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        }
        Ok(connection)
    }

    /// The store appears whole or not at all.
    pub fn create(&self, migrations: &[&str]) -> Result<()> {
        let draft = Self { path: self.beside(".new") };
        let create = || -> Result<(), Failure> {
            // They belong to a store that is no longer there.
            self.remove()?;
            draft.remove()?;
            let file = OpenOptions::new().write(true).create_new(true).mode(PRIVATE).open(&draft.path)?;
            let mut connection = Connection::open(uri(&draft.path, ""))?;
            connection.execute_batch("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF")?;
            schema::migrate(&mut connection, migrations)?;
            connection.pragma_update(None, "journal_mode", "WAL")?;
            connection.close().map_err(|(_, error)| error)?;
            file.sync_all()?;
            fs::rename(&draft.path, &self.path)?;
            let mut folders = self.path.ancestors().skip(1).map(|folder| File::open(folder)?.sync_all());
            folders.next().transpose()?;
            // The state dir may be new too. Its parent need not be ours to read.
            folders.next();
            Ok(())
        };
        create().map_err(|failure| {
            let _ = draft.remove();
            failure.explain("make", &self.path)
        })
    }

    fn files(&self) -> [PathBuf; 3] {
        ["", LOG, INDEX].map(|suffix| self.beside(suffix))
    }

    fn remove(&self) -> io::Result<()> {
        self.files().iter().try_for_each(|file| unless_missing(fs::remove_file(file)))
    }

    /// Opens a store that has passed [`StoreFile::inspect`], and migrates it. The connection holds every descriptor
    /// that it will need.
    pub fn connect(&self, migrations: &[&str]) -> Result<Connection> {
        let open = || -> Result<Connection, Failure> {
            // A backup that was put in its place may have another mode. New files get the store's.
            for file in self.files() {
                unless_missing(fs::set_permissions(file, Permissions::from_mode(PRIVATE)))?;
            }
            let mut connection = connect(&uri(&self.path, ""), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            connection.execute_batch(&format!(
                "PRAGMA journal_mode = WAL;
                 PRAGMA synchronous = FULL;
                 PRAGMA foreign_keys = ON;
                 PRAGMA secure_delete = FAST;
                 PRAGMA wal_autocheckpoint = {STORE_LOG_PAGES};
                 PRAGMA journal_size_limit = {STORE_LOG_BYTES};"
            ))?;
            schema::migrate(&mut connection, migrations)?;
            Ok(connection)
        };
        let connection = open().map_err(|failure| failure.explain("open", &self.path))?;
        self.reserve_log();
        Ok(connection)
    }

    /// Gives the log its blocks in advance. It is written over and over from its start, so a change that does not
    /// make the store grow then needs no free space.
    pub fn reserve_log(&self) {
        let log = OpenOptions::new().write(true).open(self.beside(LOG));
        let reserved = log.and_then(|log| Ok(fallocate(log, FallocateFlags::KEEP_SIZE, 0, STORE_LOG_BYTES)?));
        if let Err(error) = reserved {
            tracing::debug!("deleting may fail on a full disk, as no space can be set aside: {error}");
        }
    }
}

fn connect(uri: &str, mode: OpenFlags) -> rusqlite::Result<Connection> {
    let flags = mode | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(uri, flags)?;
    // A reader must write nothing, and the writer keeps the log's blocks for its next start.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(STORE_BUSY_TIMEOUT)?;
    connection.pragma_update(None, "temp_store", "MEMORY")?;
    Ok(connection)
}

fn uri(path: &Path, options: &str) -> String {
    let escape = |&byte: &u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'/' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("file://{}?{options}", String::from_iter(path.as_os_str().as_bytes().iter().map(escape)))
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::store::MIGRATIONS;

    /// Rebuilds the table that all the others refer to.
    const REBUILD: &str = "
        CREATE TABLE rebuilt AS SELECT *, 'noted' AS note FROM sandboxes;
        DROP TABLE sandboxes;
        CREATE TABLE sandboxes (
            id TEXT PRIMARY KEY, phase, token, created_at, expires_at, anchor, scratch, proxy_port, http_port,
            has_connected, exit_code, fault, note
        );
        INSERT INTO sandboxes SELECT * FROM rebuilt;
        DROP TABLE rebuilt;";

    /// The frozen store of version 1, in a folder whose name needs escaping.
    fn first_version() -> (tempfile::TempDir, StoreFile) {
        let folder = tempfile::TempDir::with_prefix("a b?%41#é").unwrap();
        let file = StoreFile { path: folder.path().join("state.db") };
        let connection = Connection::open(uri(&file.path, "")).unwrap();
        connection.execute_batch(include_str!("../../tests/restart/fixtures/1.sql")).unwrap();
        drop(connection);
        // As a killed daemon leaves it, with a change that only the log has.
        let connection = file.connect(&MIGRATIONS[..1]).unwrap();
        connection.execute("INSERT INTO grants (sandbox, port) VALUES ('web', 9)", []).unwrap();
        (folder, file)
    }

    fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    }

    fn summary(saved: Option<Saved>) -> Vec<String> {
        let describe = |it: crate::store::Record| {
            format!("{} {} {:?} {} {:?}", it.id, it.token.reveal(), it.grants, it.forwards.len(), it.policy)
        };
        saved.unwrap().records.into_iter().map(describe).collect()
    }

    #[test]
    fn a_migration_is_rehearsed_without_a_trace_and_keeps_every_row() {
        let (folder, file) = first_version();
        let (steps, before) = ([MIGRATIONS[0], REBUILD], contents(folder.path()));
        let records = summary(file.inspect(Company::Alone, &steps[..1]).unwrap());
        assert!(records.iter().any(|record| record.contains(", 9] 3 Some(")), "{records:?}");
        assert_eq!(summary(file.inspect(Company::Alone, &steps).unwrap()), records);
        assert!(contents(folder.path()) == before);

        // The second time there is nothing to do.
        for _ in 0..2 {
            let connection = file.connect(&steps).unwrap();
            let note = connection.query_row("SELECT note FROM sandboxes", [], |row| row.get::<_, String>(0));
            assert_eq!((schema::version(&connection).unwrap(), &*note.unwrap()), (2, "noted"));
            assert_eq!(schema::header_field(&connection, "foreign_keys").unwrap(), 1);
        }
        assert_eq!(summary(file.inspect(Company::Alone, &steps).unwrap()), records);
        let refusal = file.inspect(Company::Alone, &steps[..1]).err().unwrap();
        assert!(refusal.cause.contains("version 2"), "{refusal}");
    }

    #[test]
    fn a_migration_that_fails_takes_no_step() {
        for bad in ["UPDATE nowhere SET nothing = 1", "DELETE FROM sandboxes"] {
            let (_folder, file) = first_version();
            let records = summary(file.inspect(Company::Alone, &MIGRATIONS[..1]).unwrap());
            let steps = [MIGRATIONS[0], "DELETE FROM grants", bad];
            assert!(file.inspect(Company::Alone, &steps).is_err() && file.connect(&steps).is_err());
            assert_eq!(summary(file.inspect(Company::Alone, &steps[..1]).unwrap()), records);
        }
    }
}
