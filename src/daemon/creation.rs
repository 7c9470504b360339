//! Making a new sandbox. The store hears of each part before it can outlast the daemon.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use ringway_http::Backend;
use ringway_proxy::Outbound;

use super::log::Log;
use super::state_dir::Folder;
use super::{NetworkMode, Registry, Sandbox, scratch};
use crate::error::{Code, Error, Result};
use crate::sandbox::{Instance, Launch};
use crate::store::{self, Change};

/// Notes each part as soon as it exists, for the supervisor to find after an error.
pub(super) async fn set_up(
    registry: &Registry,
    sandbox: &Sandbox,
    begun: impl Future<Output = Result<()>>,
) -> Result<()> {
    let (Sandbox { id, spec, .. }, began) = (sandbox, Instant::now());
    begun.await?;
    if !sandbox.mock {
        start(registry, sandbox).await?;
    }
    let expires_at = spec.ttl_seconds.map(|ttl| SystemTime::now() + Duration::from_secs(ttl.get()));
    let own_ports = sandbox.own_ports();
    let finish = Change::Finish {
        expires_at,
        proxy_port: own_ports.proxy_address.map(|address| address.port()),
        http_port: own_ports.http_address.map(|address| address.port()),
        forwards: sandbox.forwards.list().iter().map(Into::into).collect(),
        has_connected: !sandbox.is_attached(),
    };
    sandbox.write(finish).await?;
    if let Some(deadline) = expires_at {
        let _ = sandbox.expires_at.set(deadline);
    }
    let _ = sandbox.started.set(());
    let (runtime, reason) = (spec.runtime.name(), &spec.runtime_reason);
    tracing::info!("sandbox {id} is created ({runtime}, {:.1?}); why {runtime}: {reason}", began.elapsed());
    Ok(())
}

async fn start(registry: &Registry, sandbox: &Sandbox) -> Result<()> {
    let folder = registry.state_dir.folder(&sandbox.id);
    folder.create().await?;
    let launch = (!sandbox.is_attached()).then(|| prepare_launch(registry, sandbox, &folder)).transpose()?;
    let (Registry { proxy, gateway, .. }, Sandbox { id, spec, .. }) = (registry, sandbox);
    let start = async |outbound| match (&spec.vsock_uds, outbound) {
        (Some(path), Some(outbound)) => Instance::attach_hybrid(proxy, id, path, outbound).await,
        (_, outbound) => Instance::start(proxy, id, folder.socket(), launch, outbound).await,
    };
    let instance = install(registry, sandbox, start).await?;
    sandbox.write(Change::Anchor(instance.anchor())).await?;
    for &port in &spec.ports {
        sandbox.open_first_forward(instance.guest(), port).await?;
    }
    sandbox.open_own_ports(gateway, instance.guest()).await?;
    tokio::select! {
        biased;
        _ = sandbox.doomed.wait() => {
            return Err(Code::Conflict.because("the sandbox was deleted while it started", "Create it again."));
        }
        _ = sandbox.released.wait() => return Err(store::stopping()),
        ready = instance.ready() => match ready {
            Ok(()) => {}
            // This one quotes the console.
            Err(error) if instance.is_machine() => return Err(error),
            Err(error) => return Err(with_last_words(error, sandbox).await),
        },
    }
    instance.keep();
    sandbox.routes.publish(Backend::Guest(instance.guest().place()));
    Ok(())
}

/// Gives `sandbox` the instance that `make` starts or adopts, with its way out.
pub(super) async fn install<'a>(
    registry: &Registry,
    sandbox: &'a Sandbox,
    make: impl AsyncFnOnce(Option<Outbound>) -> Result<Instance>,
) -> Result<&'a Instance> {
    let Sandbox { id, spec, host_ports, rules, .. } = sandbox;
    // A change of grants or policy then comes either before the guest is told, or after it can be found.
    let _turns = (host_ports.turn.lock().await, rules.turn.lock().await);
    let outbound = (spec.network_mode == NetworkMode::Bridge).then(|| {
        registry.way_out.outbound(id, Arc::clone(&rules.egress), spec.identity_headers, sandbox.host_ports())
    });
    let _ = sandbox.instance.set(make(outbound).await?);
    Ok(sandbox.instance.wait().await)
}

fn prepare_launch(registry: &Registry, sandbox: &Sandbox, folder: &Folder) -> Result<Launch> {
    let spec = &sandbox.spec;
    if let Some(scratch) = &sandbox.scratch {
        scratch::create(scratch)?;
    }
    sandbox.log.get_or_init(|| Log::resume(&folder.output()));
    Ok(Launch {
        machine: spec.machine.clone(),
        command: spec.command.iter().map(Into::into).collect(),
        env: spec.env.iter().map(|(name, value)| (name.into(), value.into())).collect(),
        workdir: sandbox.workdir().map(Into::into).unwrap_or_default(),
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
