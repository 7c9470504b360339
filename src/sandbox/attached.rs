//! The keeper that stands between the caller's own VMM and the device.

use std::fs;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use ringway_vmm::keeper;

use super::SOCKET_NAME;
use super::anchor::Mark;
use super::folder::{MARK_NAME, Post};
use super::process::Process;
use crate::error::{Code, Context, Error, Result};

pub(super) struct Attached {
    pub keeper: Process,
    /// A path to the keeper's vhost-user socket that fits in a socket address.
    pub socket: String,
    fault: Error,
}

impl Attached {
    pub async fn start(folder: PathBuf) -> Result<Self> {
        let copy = folder.clone();
        let keeper =
            Process::watch(tokio::task::spawn_blocking(move || Post::new(&copy)?.spawn_keeper()).await??)?;
        // It need not reach the disk: after the host's crash it would name nothing.
        let path = folder.join(MARK_NAME);
        let text = serde_json::to_vec(&keeper.mark).expect("a mark is plain data");
        fs::write(&path, text).context(format_args!("write {}", path.display()))?;
        Ok(Self::new(&folder, keeper))
    }

    /// Finds the keeper in `folder`. If that has ended, as it has after a reboot, another takes the socket's path.
    pub async fn adopt(folder: PathBuf) -> Result<Self> {
        let path = folder.join(MARK_NAME);
        let mark = match fs::read(&path) {
            Err(error) if keeper::is_gone(&error) => None,
            text => {
                serde_json::from_slice::<Mark>(&text.context(format_args!("read {}", path.display()))?).ok()
            }
        };
        match mark.as_ref().map(Process::find).transpose()?.flatten() {
            Some(keeper) => Ok(Self::new(&folder, keeper)),
            None => Self::start(folder).await.inspect(|attached| attached.keeper.keep(&[])),
        }
    }

    fn new(folder: &Path, keeper: Process) -> Self {
        let socket = match folder.join(SOCKET_NAME).to_str() {
            Some(path) if SocketAddr::from_pathname(path).is_ok() => path.into(),
            _ => format!("/proc/{}/cwd/{SOCKET_NAME}", keeper.mark.pid),
        };
        let fault = Code::Internal.because(
            "the sandbox's keeper, which holds its vhost-user socket, has ended",
            "Restart the daemon, or create the sandbox again. Then restart its VMM.",
        );
        Self { keeper, socket, fault }
    }

    pub fn fault(&self) -> Option<&Error> {
        self.keeper.status().map(|_| &self.fault)
    }
}
