//! The daemon's private folder.
//!
//! ```text
//! api-key                          the generated key
//! state.db, mock.db                the store, with its `-wal` and `-shm`
//! sandboxes/<id>/vhost-user.sock
//! sandboxes/<id>/files.sock        only while a virtual machine starts
//! sandboxes/<id>/output            the newest output, as a ring
//! ```

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::error::{Code, Context, Error, Result};
use crate::limits::{REBIND_PAUSE, REBIND_TIMEOUT};
use crate::sandbox::{FILE_NAMES, Id, OUTPUT_NAME, SOCKET_NAME};
use crate::secret::Secret;

const PRIVATE: u32 = 0o700;
const SANDBOXES: &str = "sandboxes";

pub struct StateDir {
    path: PathBuf,
    /// Holds the lock.
    handle: File,
}

/// One sandbox's files.
pub struct Folder {
    path: PathBuf,
}

impl StateDir {
    /// Makes or checks the folder, and locks it. It touches nothing in it.
    pub fn claim(path: &Path) -> Result<Self> {
        let action = format!("use {} as the state dir", path.display());
        make_private(path).context(&action)?;
        let path = path.canonicalize().context(&action)?;
        let handle = File::open(&path).context(&action)?;

        let status = handle.metadata().context(&action)?;
        if status.uid() != rustix::process::geteuid().as_raw() {
            return Err(Error::invalid(
                format!("cannot {action}: it is another user's"),
                "Name a folder of your own.",
            ));
        }
        if status.mode() & 0o777 != PRIVATE {
            // A folder with things in it may be /tmp or a home, and is not ours to close.
            if fs::read_dir(&path).context(&action)?.next().is_some() {
                let cause = format!("cannot {action}: its mode is {:o}", status.mode() & 0o777);
                return Err(Error::invalid(cause, "Name a new folder, or `chmod 700` this one."));
            }
            handle.set_permissions(Permissions::from_mode(PRIVATE)).context(&action)?;
        }
        lock(&handle).map_err(|error| match error {
            TryLockError::WouldBlock => Code::Conflict.because(
                format!("cannot {action}: another daemon has it"),
                "Stop that one, or use `--state-dir`.",
            ),
            TryLockError::Error(error) => Error::io(&action, error),
        })?;
        Ok(Self { path, handle })
    }

    /// Clears the folders of sandboxes that are not known.
    pub fn sweep(&self, is_known: impl Fn(&OsStr) -> bool) -> Result<()> {
        let path = self.path.join(SANDBOXES);
        let entries = make_private(&path).and_then(|()| fs::read_dir(&path));
        for entry in entries.context(format_args!("use {}", path.display()))?.flatten() {
            if !is_known(&entry.file_name()) {
                let folder = Folder { path: entry.path() };
                // Only our own names go, in case the folder is not what we take it for.
                folder.files().iter().for_each(|file| _ = fs::remove_file(file));
                let _ = fs::remove_dir(folder.path);
            }
        }
        Ok(())
    }

    pub fn key_path(state_dir: &Path) -> PathBuf {
        state_dir.join("api-key")
    }

    /// The generated key's file, made on first use.
    pub async fn key_file(&self) -> Result<PathBuf> {
        let (path, draft) = (Self::key_path(&self.path), self.path.join("api-key.new"));
        if !path.exists() {
            let line = format!("{}\n", Secret::generate()?.reveal());
            let write = async {
                let file = create_private(&draft).await?;
                file.write_all_at(line.into_bytes(), 0).await.0?;
                file.sync_data().await?;
                tokio_uring::fs::rename(&draft, &path).await?;
                self.handle.sync_all()
            };
            write.await.context(format_args!("write {}", path.display()))?;
        }
        Ok(path)
    }

    pub fn folder(&self, id: &Id) -> Folder {
        Folder { path: self.path.join(SANDBOXES).join(id.as_str()) }
    }
}

impl Folder {
    pub async fn create(&self) -> Result<()> {
        let created = tokio_uring::fs::DirBuilder::new().mode(PRIVATE).create(&self.path).await;
        created.context(format_args!("make {}", self.path.display()))
    }

    pub fn socket(&self) -> PathBuf {
        self.path.join(SOCKET_NAME)
    }

    pub fn output(&self) -> PathBuf {
        self.path.join(OUTPUT_NAME)
    }

    fn files(&self) -> [PathBuf; FILE_NAMES.len()] {
        FILE_NAMES.map(|name| self.path.join(name))
    }

    /// Needs no descriptor, so it works when none is left.
    pub async fn remove(&self) {
        for file in self.files() {
            // Not every sandbox has each. Any other failure shows below.
            let _ = tokio_uring::fs::remove_file(file).await;
        }
        match tokio_uring::fs::remove_dir(&self.path).await {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!("cannot remove {}: {error}", self.path.display());
            }
            _ => {}
        }
    }
}

/// A daemon that was just killed keeps its lock for a moment, as does a child that it was starting.
fn lock(folder: &File) -> Result<(), TryLockError> {
    let began = Instant::now();
    loop {
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) if began.elapsed() < REBIND_TIMEOUT => {
                std::thread::sleep(REBIND_PAUSE)
            }
            outcome => return outcome,
        }
    }
}

fn make_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(PRIVATE).create(path)
}

pub async fn create_private(path: &Path) -> io::Result<tokio_uring::fs::File> {
    let mut options = tokio_uring::fs::OpenOptions::new();
    options.read(true).write(true).create(true).truncate(true).mode(0o600).open(path).await
}
