//! Where the peers' programs are.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// A path in `target/tmp`, which the `scripts/fetch-*` fill.
pub fn fetched(path: &str) -> Result<PathBuf> {
    let own_binary = env::current_exe()?;
    Ok(own_binary.ancestors().nth(2).unwrap_or(&own_binary).join("tmp").join(path))
}

/// What was fetched goes before what is installed.
pub fn find(program: &str) -> Result<PathBuf> {
    let own = ["peers/usr/bin", "peers/usr/sbin", "peers/bin", "vhost-device-vsock/bin"];
    let path = env::var_os("PATH").unwrap_or_default();
    // Debian keeps some outside an ordinary user's PATH.
    let folders =
        own.into_iter().flat_map(fetched).chain(env::split_paths(&path)).chain(["/usr/sbin".into()]);
    let found = folders.map(|folder| folder.join(program)).find(|file| file.is_file());
    found.with_context(|| format!("{program} is missing (scripts/perf fetches it)"))
}

pub fn need(program: &str) -> Result<()> {
    find(program).map(drop)
}
