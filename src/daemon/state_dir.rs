//! The daemon's private folder.
//!
//! ```text
//! api-key                          the generated key
//! sandboxes/<id>/vhost-user.sock
//! sandboxes/<id>/files.sock        only while a virtual machine starts
//! sandboxes/<id>/output            the newest output, as a ring
//! ```

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::error::{Code, Context, Error, Result};
use crate::sandbox::{FILES_SOCKET_NAME, Id, SOCKET_NAME};
use crate::secret::Secret;

const PRIVATE: u32 = 0o700;
const SANDBOXES: &str = "sandboxes";
const OUTPUT_NAME: &str = "output";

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
    /// Makes or checks the folder, locks it, and clears what a killed daemon left in it.
    pub fn claim(path: &Path) -> Result<Self> {
        let action = format!("use {} as the state dir", path.display());
        let make =
            |path: &Path| DirBuilder::new().recursive(true).mode(PRIVATE).create(path).context(&action);
        make(path)?;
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
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Code::Conflict.because(
                format!("cannot {action}: another daemon has it"),
                "Stop that one, or use `--state-dir`.",
            ),
            TryLockError::Error(error) => Error::io(&action, error),
        })?;

        make(&path.join(SANDBOXES))?;
        for entry in fs::read_dir(path.join(SANDBOXES)).context(&action)?.flatten() {
            let folder = Folder { path: entry.path() };
            // Only our own names go, in case the folder is not what we take it for.
            folder.files().iter().for_each(|file| _ = fs::remove_file(file));
            let _ = fs::remove_dir(folder.path);
        }
        Ok(Self { path, handle })
    }

    /// The generated key's file, made on first use.
    pub async fn key_file(&self) -> Result<PathBuf> {
        let (path, draft) = (self.path.join("api-key"), self.path.join("api-key.new"));
        if !path.exists() {
            let line = format!("{}\n", Secret::generate()?.reveal());
            let write = async {
                let file = create_private(&draft).await?;
                file.write_all_at(line.into_bytes(), 0).await.0?;
                file.sync_data().await?;
                tokio_uring::fs::rename(&draft, &path).await
            };
            write.await.context(format_args!("write {}", path.display()))?;
        }
        Ok(path)
    }

    pub fn folder(&self, id: &Id) -> Folder {
        Folder { path: self.path.join(SANDBOXES).join(id.as_str()) }
    }

    /// A path to a sandbox's socket that fits in a socket address, for another program of this user.
    pub fn reachable_socket(&self, id: &Id) -> String {
        match self.folder(id).socket().to_str() {
            Some(path) if SocketAddr::from_pathname(path).is_ok() => path.into(),
            _ => format!(
                "/proc/{}/fd/{}/{SANDBOXES}/{id}/{SOCKET_NAME}",
                std::process::id(),
                self.handle.as_raw_fd()
            ),
        }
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

    fn files(&self) -> [PathBuf; 3] {
        [self.socket(), self.path.join(FILES_SOCKET_NAME), self.output()]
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

pub async fn create_private(path: &Path) -> io::Result<tokio_uring::fs::File> {
    let mut options = tokio_uring::fs::OpenOptions::new();
    options.read(true).write(true).create(true).truncate(true).mode(0o600).open(path).await
}
