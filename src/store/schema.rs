//! The store's format, and the way from each version to the next.

use rusqlite::Connection;

use super::failure::Failure;

/// "Rway", in the file's header.
pub(super) const APPLICATION_ID: u32 = 0x5277_6179;

/// A store of version N has had the first N of these. Add to the end, and never change one: the same goes for the
/// JSON in the columns, which the frozen stores in `tests/restart/fixtures/` hold every later version to.
pub(super) const MIGRATIONS: &[&str] = &[include_str!("migrations/1.sql")];

/// Refuses what is not a store of a version that `migrations` reach.
pub(super) fn recognise(application_id: u32, version: u32, migrations: &[&str]) -> Result<(), Failure> {
    let known = migrations.len() as u32;
    match version {
        _ if application_id != APPLICATION_ID => Err(Failure::Foreign),
        0 => Err(Failure::Damaged("it has no schema version".into())),
        found if found > known => Err(Failure::Newer { found, known }),
        _ => Ok(()),
    }
}

pub(super) fn version(connection: &Connection) -> Result<u32, Failure> {
    header_field(connection, "user_version")
}

pub(super) fn header_field(connection: &Connection, pragma: &str) -> Result<u32, Failure> {
    Ok(connection.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0))?.cast_unsigned())
}

/// Takes every step that is missing, or none.
pub(super) fn migrate(connection: &mut Connection, migrations: &[&str]) -> Result<(), Failure> {
    let missing = migrations.get(version(connection)? as usize..).unwrap_or_default();
    if missing.is_empty() {
        return Ok(());
    }
    // With them on, a step that rebuilds a table would delete the rows that refer to it.
    connection.pragma_update(None, "foreign_keys", false)?;
    let transaction = connection.transaction()?;
    missing.iter().try_for_each(|step| transaction.execute_batch(step))?;
    check_references(&transaction)?;
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", migrations.len() as u32)?;
    transaction.commit()?;
    Ok(connection.pragma_update(None, "foreign_keys", true)?)
}

/// Reads every page.
pub(super) fn check_integrity(connection: &Connection) -> Result<(), Failure> {
    let verdict: String = connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    if verdict != "ok" {
        return Err(Failure::Damaged(verdict.lines().next_back().unwrap_or_default().into()));
    }
    check_references(connection)
}

fn check_references(connection: &Connection) -> Result<(), Failure> {
    if connection.prepare("PRAGMA foreign_key_check")?.exists([])? {
        return Err(Failure::Damaged("it has parts of a sandbox that it lacks".into()));
    }
    Ok(())
}
