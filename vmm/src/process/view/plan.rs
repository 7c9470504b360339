//! What a view is to show, as it travels to the process that builds it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::hidden;
use crate::process::{Error, check_host_name};

/// Paths are absolute, and need not be UTF-8.
#[derive(Serialize, Deserialize)]
pub(crate) struct View {
    pub user: u32,
    pub group: u32,
    pub hostname: String,
    pub workdir: OsString,
    pub rootfs: Option<OsString>,
    pub hidden: Vec<OsString>,
    /// Where the host has bound Unix sockets.
    pub sockets: Vec<OsString>,
}

impl View {
    /// The usual credential stores are hidden too.
    pub fn new<'a>(
        hostname: &str,
        workdir: &Path,
        rootfs: Option<&Path>,
        hidden: impl IntoIterator<Item = &'a PathBuf>,
    ) -> Result<Self, Error> {
        check_host_name(hostname)?;
        crate::image::reserve_cache(workdir);
        let hidden = hidden.into_iter().cloned().chain(hidden::credential_stores());
        Ok(Self {
            user: rustix::process::geteuid().as_raw(),
            group: rustix::process::getegid().as_raw(),
            hostname: hostname.into(),
            workdir: absolute(workdir)?,
            rootfs: rootfs.map(absolute).transpose()?,
            hidden: hidden.map(|path| absolute(&path)).collect::<Result<_, _>>()?,
            sockets: super::sockets::bound(),
        })
    }
}

pub(in crate::process) fn absolute(path: &Path) -> Result<OsString, Error> {
    std::path::absolute(path)
        .map(PathBuf::into_os_string)
        .map_err(|error| Error::caller(format!("cannot locate {path:?}: {error}"), "Give an absolute path."))
}
