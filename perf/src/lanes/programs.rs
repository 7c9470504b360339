//! Where the peers' programs are.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};

pub fn find(program: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    // Debian keeps some outside an ordinary user's PATH.
    let folders = env::split_paths(&path).chain(["/usr/sbin".into()]);
    let found = folders.map(|folder| folder.join(program)).find(|file| file.is_file());
    found.with_context(|| format!("{program} is missing (scripts/perf installs it)"))
}

pub fn need(program: &str) -> Result<()> {
    find(program).map(drop)
}
