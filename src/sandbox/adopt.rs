//! Taking over a sandbox that an earlier daemon has kept.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use ringway_proxy::{Outbound, Proxy};
use ringway_vmm::keeper;

use super::attached::Attached;
use super::folder::folder_of;
use super::machine::{self, Machine};
use super::process::Process;
use super::{Anchor, Body, Id, Instance, hybrid, serve_device};
use crate::error::{Code, Context, Result};

impl Instance {
    /// Serves its device again, and has it reconnect. That is not waited for. `socket` is the one it started with.
    ///
    /// One whose processes are gone comes back as exited, with a fault. An error leaves them as they were.
    pub async fn adopt(
        proxy: &Proxy,
        id: &Id,
        socket: PathBuf,
        anchor: &Anchor,
        outbound: Option<Outbound>,
    ) -> Result<Self> {
        let folder = folder_of(&socket);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        made.context(format_args!("make {}", folder.display()))?;
        let guest = match anchor {
            Anchor::Hybrid { path } => hybrid::add_guest(proxy, id, path, outbound).await?,
            Anchor::Process { .. } => serve_device(proxy, id, &socket, true, outbound).await?,
            Anchor::Attached | Anchor::Machine { .. } => {
                let socket = folder.join(keeper::DEVICE_SOCKET_NAME);
                let guest = serve_device(proxy, id, &socket, *anchor != Anchor::Attached, outbound).await?;
                guest.seek_agent().await?;
                guest
            }
        };
        let (body, call) = match anchor {
            Anchor::Hybrid { path } => (Body::Hybrid(path.clone()), None),
            Anchor::Attached => (Body::Attached(Attached::adopt(folder.clone()).await?), call(&folder)?),
            Anchor::Process { .. } | Anchor::Machine { .. } => find(anchor, &folder).await?,
        };
        Ok(Self { body, guest, _call: call })
    }
}

/// `None` if it has no keeper.
fn call(folder: &Path) -> Result<Option<UnixStream>> {
    match keeper::call(folder) {
        Err(error) if keeper::is_gone(&error) => Ok(None),
        call => call.map(Some).context("call the sandbox's keeper"),
    }
}

/// All of a sandbox's processes, or else none: what is left of a broken one is ended.
async fn find(anchor: &Anchor, folder: &Path) -> Result<(Body, Option<UnixStream>)> {
    let marks = anchor.marks();
    let mut found =
        marks.iter().filter_map(|mark| Process::find(mark).transpose()).collect::<Result<Vec<_>>>()?;
    let call = call(folder)?;
    if call.is_some() && found.len() == marks.len() {
        let mut next = || found.remove(0);
        let body = match anchor {
            Anchor::Machine { is_qemu, .. } => {
                Body::Machine(Machine::adopt(*is_qemu, [next(), next(), next()], folder).into())
            }
            _ => Body::Process(next()),
        };
        return Ok((body, call));
    }
    anchor.kill();
    for process in found {
        process.reap().await;
    }
    let remedy = "Its log has its last output. Delete it, and create it again.";
    let fault = match anchor {
        _ if marks.iter().any(|mark| mark.is_of_another_boot()) => {
            Code::Internal.because("the sandbox ended when the host restarted", remedy)
        }
        Anchor::Machine { .. } => machine::lost(folder),
        _ => Code::Internal.because("the sandbox was killed while no daemon ran", remedy),
    };
    Ok((Body::Lost(anchor.clone(), fault), None))
}
