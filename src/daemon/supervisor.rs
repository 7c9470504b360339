//! A sandbox's life: start, wait for its deletion or its time to run out, stop.

use std::sync::Arc;

use ringway_http::Backend;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until, timeout};

use super::log::Log;
use super::own_ports::OwnPorts;
use super::state_dir::Folder;
use super::watcher::Watcher;
use super::{Kind, NetworkMode, Registry, Sandbox, scratch};
use crate::error::{Code, Error, Result};
use crate::limits::FLUSH_TIMEOUT;
use crate::sandbox::{Instance, Launch, Runtime};

/// Starts the task that owns `sandbox`, and waits until the sandbox is ready or has been cleared away.
pub(super) async fn start(registry: Arc<Registry>, sandbox: Arc<Sandbox>) -> Result<()> {
    sandbox.routes.publish(if sandbox.mock { Backend::Mock } else { Backend::Starting });
    let (ready, is_ready) = oneshot::channel();
    let life = tokio_uring::spawn(async move {
        let folder = registry.state_dir.folder(&sandbox.id);
        let mut watcher = Watcher::created(&registry.events, &sandbox);
        let outcome = live(&registry, &sandbox, &folder, &mut watcher, ready).await;
        tear_down(&sandbox, &folder).await;
        watcher.deleted(outcome.as_ref().err());
        registry.forget(&sandbox);
        let _ = sandbox.gone.set(());
        match &outcome {
            Ok(()) => tracing::info!("sandbox {} is deleted", sandbox.id),
            Err(error) => tracing::warn!("sandbox {} did not start: {error}", sandbox.id),
        }
        outcome
    });
    match is_ready.await {
        Ok(()) => Ok(()),
        Err(_) => life.await?,
    }
}

/// Returns when the sandbox should end. An error means that it never became ready.
async fn live(
    registry: &Registry,
    sandbox: &Sandbox,
    folder: &Folder,
    watcher: &mut Watcher<'_>,
    ready: oneshot::Sender<()>,
) -> Result<()> {
    let (id, began) = (&sandbox.id, Instant::now());
    if !sandbox.mock {
        set_up(registry, sandbox, folder).await?;
    }
    let _ = sandbox.started.set(());
    watcher.look();
    // The caller may have left. The sandbox stays, as it would had the answer been lost on the way.
    let _ = ready.send(());
    let (runtime, reason) = (sandbox.spec.runtime.name(), &sandbox.spec.runtime_reason);
    tracing::info!("sandbox {id} is created ({runtime}, {:.1?}); why {runtime}: {reason}", began.elapsed());

    let expiry = async {
        sleep_until(Instant::now() + sandbox.lifetime()?).await;
        Some(())
    };
    let log_exit = async {
        let instance = sandbox.instance.get()?;
        let code = instance.exited().await;
        // Whoever sees the state `exited` reads the log next.
        let _ = timeout(FLUSH_TIMEOUT, instance.flush()).await;
        let _ = sandbox.flushed.set(());
        match instance.fault() {
            Some(fault) => tracing::warn!("sandbox {id} has failed: {fault}"),
            None => tracing::info!("sandbox {id} has exited with status {code}"),
        }
        None::<()>
    };
    tokio::select! {
        _ = sandbox.doomed.wait() => {}
        Some(()) = expiry => tracing::info!("sandbox {id} has run out of time"),
        Some(()) = log_exit => {}
        never = watcher.follow() => match never {},
    }
    watcher.look();
    Ok(())
}

/// Records each part as soon as it exists, for [`tear_down`] to find.
async fn set_up(registry: &Registry, sandbox: &Sandbox, folder: &Folder) -> Result<()> {
    folder.create().await?;
    let launch = match sandbox.spec.runtime {
        Runtime::Attach => None,
        _ => Some(prepare_launch(registry, sandbox, folder)?),
    };
    let instance = start_instance(registry, sandbox, folder, launch).await?;
    for &port in &sandbox.spec.ports {
        sandbox.forwards.open(instance.guest(), &sandbox.routes, None, port, Kind::default()).await?;
    }
    let _ = sandbox.own_ports.set(OwnPorts::open(&registry.gateway, sandbox, instance.guest()).await?);
    tokio::select! {
        biased;
        _ = sandbox.doomed.wait() => {
            Err(Code::Conflict.because("the sandbox was deleted while it started", "Create it again."))
        }
        ready = instance.ready() => match ready {
            Ok(()) => {
                sandbox.routes.publish(Backend::Guest(instance.guest().place()));
                Ok(())
            }
            // This one quotes the console.
            Err(error) if instance.is_machine() => Err(error),
            Err(error) => Err(with_last_words(error, sandbox).await),
        },
    }
}

async fn start_instance<'a>(
    Registry { proxy, way_out, .. }: &Registry,
    sandbox: &'a Sandbox,
    folder: &Folder,
    launch: Option<Launch>,
) -> Result<&'a Instance> {
    let Sandbox { id, spec, host_ports, rules, .. } = sandbox;
    // A change of grants or policy then comes either before the guest is told, or after it can be found.
    let _turns = (host_ports.turn.lock().await, rules.turn.lock().await);
    let outbound =
        way_out.outbound(id, Arc::clone(&rules.egress), spec.identity_headers, sandbox.host_ports());
    let instance = match &spec.vsock_uds {
        Some(path) => Instance::attach_hybrid(proxy, id, path, outbound).await?,
        None => {
            let outbound = (spec.network_mode == NetworkMode::Bridge).then_some(outbound);
            Instance::start(proxy, id, folder.socket(), launch, outbound).await?
        }
    };
    Ok(sandbox.instance.get_or_init(|| instance))
}

fn prepare_launch(registry: &Registry, sandbox: &Sandbox, folder: &Folder) -> Result<Launch> {
    let spec = &sandbox.spec;
    let workdir = match &spec.workdir {
        Some(workdir) => workdir,
        None => {
            let scratch = scratch::create(&sandbox.id)?;
            sandbox.scratch.get_or_init(|| scratch)
        }
    };
    sandbox.log.get_or_init(|| Log::resume(&folder.output()));
    Ok(Launch {
        machine: spec.machine.clone(),
        command: spec.command.iter().map(Into::into).collect(),
        env: spec.env.iter().map(|(name, value)| (name.into(), value.into())).collect(),
        workdir: workdir.clone(),
        rootfs: spec.rootfs.clone(),
        hidden: registry.settings.hidden.clone(),
        stdio: None,
        terminal: false,
        host_network: spec.network_mode == NetworkMode::Host,
    })
}

/// The output is about to be deleted, and its end may say what went wrong.
async fn with_last_words(error: Error, sandbox: &Sandbox) -> Error {
    let output = sandbox.logs(0).await.unwrap_or_default();
    match output.text.lines().next_back() {
        Some(line) => error.code.because(format!("{error}; its last output was {line:?}"), error.remediation),
        None => error,
    }
}

async fn tear_down(sandbox: &Sandbox, folder: &Folder) {
    let _ = sandbox.doomed.set(());
    sandbox.routes.withdraw();
    if let Some(instance) = sandbox.instance.get() {
        sandbox.counters().await;
        instance.stop().await;
    }
    sandbox.forwards.clear().await;
    sandbox.host_ports.clear().await;
    if let Some(scratch) = sandbox.scratch.get() {
        scratch::remove(scratch.clone()).await;
    }
    folder.remove().await;
}
