//! The end of a daemon's run: a stop, or an upgrade. Both first let open connections finish, for a bounded time.

use std::time::{Duration, Instant};

use rustix::net::{Shutdown, shutdown};
use tokio::time::{sleep, timeout};

use super::Registry;
use crate::api::Drain;
use crate::error::{Code, Result};
use crate::limits::{DRAIN_POLL, LAST_SIGNAL_TIMEOUT};
use crate::sandbox::probe_kvm;
use crate::signals::{STOPPING, Signals, UPGRADE};
use crate::upgrade::{self, Successor, notify};

/// A terminal that closes sends SIGHUP twice: once through its shell, and once itself.
const INSISTING: [i32; 2] = [libc::SIGINT, libc::SIGTERM];

/// Returns when the process should exit.
pub(super) async fn obey(mut signals: Signals, registry: &Registry, api: &Drain) -> Result<()> {
    if let Some(successor) = await_end(&mut signals, registry, api).await {
        let paused_at = upgrade::clock();
        tokio::select! {
            () = drain(registry, api, registry.settings.upgrade_grace) => {
                return hand_over(signals, registry, api, successor, paused_at).await;
            }
            _ = signals.next_of(&STOPPING) => {}
        }
    }
    tracing::info!("stopping");
    notify::stopping();
    api.begin();
    let listeners = registry.gateway.web.release_listeners().await;
    for socket in listeners.into_iter().map(|listener| listener.socket).chain(api.release_listener()) {
        // Clients are refused from now on, though there may be copies of the socket.
        let _ = shutdown(socket, Shutdown::Both);
    }
    tokio::select! {
        () = drain(registry, api, registry.settings.drain_timeout) => {}
        _ = signals.next_of(&INSISTING) => tracing::warn!("a second signal resets the connections that are left"),
    }
    tokio::select! {
        () = close(registry, api) => Ok(()),
        _ = signals.next_of(&INSISTING) => Err(Code::Internal.because(
            "a further signal cut the shutdown short",
            "The last lines of the logs may be missing. Nothing else is lost.",
        )),
    }
}

/// Serves until it is told to stop, or has a successor.
async fn await_end(signals: &mut Signals, registry: &Registry, api: &Drain) -> Option<Successor> {
    while signals.next().await == UPGRADE {
        tracing::info!("upgrading");
        notify::reloading();
        let found = tokio::select! {
            found = find_successor(registry, api) => found,
            _ = signals.next_of(&STOPPING) => break,
        };
        match found {
            Ok(successor) => return Some(successor),
            Err(error) => {
                tracing::error!("the upgrade is given up, and nothing has changed: {error}");
                tracing::info!("{}", error.remediation);
                notify::ready();
            }
        }
    }
    None
}

/// All that can be done before clients have to wait.
async fn find_successor(registry: &Registry, api: &Drain) -> Result<Successor> {
    let settings = &registry.settings;
    let successor = Successor::find(&settings.state_dir, settings.upgrade_timeout).await?;
    tracing::info!("the new binary has passed its trial");
    if !settings.mock {
        // The next binary would not know of the probe's child, if that still ran.
        let _ = probe_kvm().await;
    }
    // A virtual machine takes longer to start than clients should wait.
    let _ = timeout(settings.drain_timeout, api.outlast_calls()).await;
    Ok(successor)
}

/// Stops accepting, and returns once no connection is left, or after `time`.
async fn drain(registry: &Registry, api: &Drain, time: Duration) {
    api.begin();
    let began = Instant::now();
    let quiet = async {
        // A connection may pass from the API to a core, or back, while the cores are asked.
        while !(api.is_quiet() & registry.gateway.web.drain().await & api.is_quiet()) {
            sleep((began.elapsed() / 10).min(DRAIN_POLL)).await;
        }
    };
    if timeout(time, quiet).await.is_err() {
        tracing::warn!("the connections that are still open after {time:?} are reset");
    }
}

/// Resets what is left, and lets go of the sandboxes.
async fn close(registry: &Registry, api: &Drain) {
    api.cut();
    // The cores go first, or a last request could find its sandbox's route withdrawn.
    let stopped = registry.gateway.web.stop();
    tokio::join!(registry.close(), stopped);
}

async fn hand_over(
    mut signals: Signals,
    registry: &Registry,
    api: &Drain,
    successor: Successor,
    paused_at: Duration,
) -> Result<()> {
    let listeners = registry.gateway.web.release_listeners().await;
    close(registry, api).await;

    upgrade::expose_to_stop_signals();
    let mut is_asked_again = false;
    while let Ok(signal) = timeout(LAST_SIGNAL_TIMEOUT, signals.next()).await {
        if signal != UPGRADE {
            tracing::info!("stopping");
            notify::stopping();
            return Ok(());
        } else if std::mem::replace(&mut is_asked_again, true) {
            break;
        }
    }
    let sockets = listeners.into_iter().map(|listener| listener.socket).chain(api.release_listener());
    Err(successor.take_over(sockets.collect(), paused_at, is_asked_again))
}
