//! A guest behind the hybrid vsock socket of the caller's own VMM.

use std::io::ErrorKind;
use std::path::Path;

use ringway_proxy::{Guest, HybridError, HybridSocket, Outbound, Proxy};

use super::Id;
use crate::error::{Code, Error, Result};

pub(super) async fn add_guest(
    proxy: &Proxy,
    id: &Id,
    path: &Path,
    outbound: Option<Outbound>,
) -> Result<Guest> {
    let guest = proxy.add_hybrid_guest(id.to_string(), HybridSocket::claim(path).map_err(explain)?).await?;
    if let Some(outbound) = outbound {
        guest.let_out(outbound).await?;
    }
    Ok(guest)
}

fn explain(error: HybridError) -> Error {
    let cause = format!("`vsock_uds`: {error}");
    let (code, remediation) = match error {
        HybridError::Name(_) => {
            (Code::InvalidInput, "Give the VMM's socket a shorter name. Its folder may be long.")
        }
        HybridError::Claimed(_) => (Code::Conflict, "Delete that sandbox, or give this VMM another path."),
        HybridError::Live(_) => (Code::Conflict, "Stop what listens there, or give the VMM another path."),
        HybridError::NotSocket(_) => {
            (Code::Conflict, "Remove that file, or give another path. A symbolic link is not followed.")
        }
        HybridError::Io { action, path, error } => match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => {
                (Code::InvalidInput, "Check the path. Its folder must exist, though the socket need not.")
            }
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                (Code::Forbidden, "Let the daemon's user write to the folder, and to the sockets in it.")
            }
            _ => return Error::io(format_args!("{action} {}", path.display()), error),
        },
    };
    code.because(cause, remediation)
}
