//! A sandbox's life in this daemon: it is created or restored, watched, and then deleted or left to the next.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::OptionFuture;
use ringway_http::Backend;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::record::Fate;
use super::watcher::Watcher;
use super::{Registry, Sandbox, creation, restore, scratch};
use crate::error::Result;
use crate::limits::{EXPIRY_POLL, FLUSH_TIMEOUT, WORKDIR_PATIENCE};
use crate::store::{Change, Ending};

/// Starts the task that owns a new `sandbox`, and waits until it is ready or has been cleared away. `begun` is
/// its first write to the store.
pub(super) async fn create(
    registry: Arc<Registry>,
    sandbox: Arc<Sandbox>,
    begun: impl Future<Output = Result<()>> + 'static,
) -> Result<()> {
    sandbox.publish();
    let (ready, is_ready) = oneshot::channel();
    let life = tokio_uring::spawn(async move {
        let mut watcher = Watcher::new("sandbox.created", &registry.events, &sandbox);
        let outcome = creation::set_up(&registry, &sandbox, begun).await;
        if outcome.is_ok() {
            watcher.look();
            // The caller may have left. The sandbox stays, as it would had the answer been lost on the way.
            let _ = ready.send(());
            live(&sandbox, &mut watcher, std::future::pending()).await;
        }
        end(&registry, &sandbox, watcher, &outcome).await;
        outcome
    });
    match is_ready.await {
        Ok(()) => Ok(()),
        Err(_) => life.await?,
    }
}

/// Starts the task that owns a stored `sandbox`. The answer comes once it has been taken back as far as that is
/// possible now or, if it is doomed, once it has [gone](Sandbox::gone).
pub(super) fn resume(registry: Arc<Registry>, sandbox: Arc<Sandbox>) -> impl Future<Output = ()> {
    let ((settled, is_settled), awaited) = (oneshot::channel(), Arc::clone(&sandbox));
    tokio_uring::spawn(async move {
        let mut watcher = Watcher::new("sandbox.restored", &registry.events, &sandbox);
        let is_whole = restore::take_back(&registry, &sandbox).await;
        if !sandbox.doomed.initialized() {
            let _ = settled.send(());
            live(&sandbox, &mut watcher, restore::keep_trying(&registry, &sandbox, is_whole)).await;
        } else {
            // One whose time ran out still has its ports in the store.
            drop(sandbox.write(Change::Doom));
        }
        end(&registry, &sandbox, watcher, &Ok(())).await;
    });
    async move {
        tokio::select! {
            _ = is_settled => {}
            () = awaited.gone() => {}
        }
    }
}

/// Returns when the sandbox should end, or the daemon stops.
async fn live(sandbox: &Sandbox, watcher: &mut Watcher<'_>, chore: impl Future<Output = Infallible>) {
    tokio::select! {
        biased;
        _ = sandbox.doomed.wait() => {}
        _ = sandbox.released.wait() => return,
        () = expiry(sandbox) => {
            tracing::info!("sandbox {} has run out of time", sandbox.id);
            let _ = sandbox.doomed.set(());
            // If this fails, the next daemon still finds that its time is up.
            let _ = sandbox.write(Change::Doom).await;
        }
        never = record_exit(sandbox) => match never {},
        never = record_first_connection(sandbox) => match never {},
        never = watcher.follow() => match never {},
        never = chore => match never {},
    }
    watcher.look();
}

async fn expiry(sandbox: &Sandbox) {
    let Some(deadline) = sandbox.expires_at.get() else { return std::future::pending().await };
    while let Ok(left) = deadline.duration_since(SystemTime::now()) {
        sleep(left.min(EXPIRY_POLL)).await;
    }
}

async fn record_exit(sandbox: &Sandbox) -> Infallible {
    if sandbox.stored.ending.is_none() {
        let (id, instance) = (&sandbox.id, sandbox.instance.wait().await);
        let exit_code = instance.exited().await;
        let fault = instance.fault().cloned();
        // An attached sandbox can lose only its keeper, and the next daemon starts another.
        let is_final = !(sandbox.is_attached() && fault.is_some());
        // The store reports its own failure. The next daemon then asks the sandbox.
        let ending = Change::End(Ending { exit_code, fault: fault.clone() });
        let written = OptionFuture::from(is_final.then(|| sandbox.write(ending)));
        // Whoever sees the state `exited` reads the log next.
        let _ = timeout(FLUSH_TIMEOUT, instance.flush()).await;
        let _ = sandbox.flushed.set(());
        let _ = written.await;
        match fault {
            Some(fault) => tracing::warn!("sandbox {id} has failed: {fault}"),
            None => tracing::info!("sandbox {id} has exited with status {exit_code}"),
        }
    }
    std::future::pending().await
}

/// It tells `starting` from `disconnected` after a restart. Only an attached guest's comes after its creation.
async fn record_first_connection(sandbox: &Sandbox) -> Infallible {
    if sandbox.is_attached() && !sandbox.stored.has_connected {
        let mut status = sandbox.instance.wait().await.guest().status();
        if status.wait_for(|status| status.connections > 0).await.is_ok() {
            let _ = sandbox.write(Change::Connected).await;
        }
    }
    std::future::pending().await
}

/// An error in `outcome` means that the sandbox never became ready.
async fn end(registry: &Registry, sandbox: &Sandbox, watcher: Watcher<'_>, outcome: &Result<()>) {
    if outcome.is_ok() && !sandbox.doomed.initialized() {
        // Not 404: it will be back.
        sandbox.routes.publish(Backend::Starting);
        if let Some(instance) = sandbox.instance.get() {
            instance.release().await;
        }
        let _ = sandbox.fate.set(Fate::Released);
        return;
    }
    tear_down(registry, sandbox).await;
    watcher.deleted(outcome.as_ref().err());
    registry.forget(sandbox);
    let _ = sandbox.fate.set(Fate::Deleted);
    match outcome {
        Ok(()) => tracing::info!("sandbox {} is deleted", sandbox.id),
        Err(error) => tracing::warn!("sandbox {} did not start: {error}", sandbox.id),
    }
}

async fn tear_down(registry: &Registry, sandbox: &Sandbox) {
    let _ = sandbox.doomed.set(());
    sandbox.routes.withdraw();
    if let Some(instance) = sandbox.instance.get() {
        sandbox.counters().await;
        instance.stop().await;
    } else if let Some(anchor) = &sandbox.stored.anchor {
        anchor.kill();
    }
    sandbox.forwards.clear().await;
    sandbox.host_ports.clear().await;
    // A real sandbox may have the same id, and that folder.
    if !sandbox.mock {
        registry.state_dir.folder(&sandbox.id).remove().await;
    }
    if let Some(scratch) = &sandbox.scratch {
        let mut removal = pin!(scratch::remove(scratch.clone()));
        if timeout(WORKDIR_PATIENCE, &mut removal).await.is_err() {
            let _ = sandbox.lingers.set(());
            removal.await;
        }
    }
    // If this fails or is never reached, the record is of a kind that the next daemon clears away.
    let _ = sandbox.write(Change::Forget).await;
}
