//! The daemon's start, and the trial of it that an upgrade asks for.

use std::path::Path;
use std::sync::Arc;

use ringway_proxy::Proxy;
use tokio_uring::Runtime as ControlPlane;

use super::{Registry, StateDir, stop};
use crate::api::{self, Access};
use crate::error::{Error, Result};
use crate::gateway::{ApiSide, Doors, Gateway};
use crate::outbound::WayOut;
use crate::planes;
use crate::sandbox::{MachineSettings, Runtime, Wishes, find_kernel};
use crate::secret::Secret;
use crate::settings::{DEFAULT_GATEWAY_PORT, Settings, read_key};
use crate::signals::{STOPPING, Signals, UPGRADE};
use crate::store::{self, GatewayPorts, Store};
use crate::upgrade::{self, Origin};

/// All of a daemon that can be made beside a running one. Whatever a setting can break belongs here, so that a
/// trial finds it.
struct Parts {
    access: Access,
    way_out: WayOut,
    listener: api::Listener,
    gateway: Gateway,
    doors: Doors,
}

impl Parts {
    /// Accepts no client yet.
    async fn assemble(
        proxy: &Proxy,
        settings: &Settings,
        access: Access,
        ports: GatewayPorts,
    ) -> Result<Self> {
        let way_out = WayOut::start(&settings.egress)?;
        if let Some(kernel) = settings.machines.kernel.as_deref().filter(|_| !settings.mock) {
            find_kernel(Some(kernel)).await?;
        }
        let listener = api::Listener::bind(settings.api)?;
        let api_side = ApiSide { key: access.key().reveal().into(), on_request: listener.way_back() };
        let (gateway, doors) = Gateway::bind(proxy, &settings.gateway, Some(api_side), ports)?;
        Ok(Self { access, way_out, listener, gateway, doors })
    }
}

fn start_planes(settings: &Settings) -> Result<(Proxy, ControlPlane)> {
    // A mock carries no traffic, but the control plane needs io_uring too, and the proxy explains its absence.
    planes::start(if settings.mock { 1.try_into().ok() } else { settings.cores })
        .inspect(|(proxy, _)| proxy.set_caps(settings.caps))
}

/// Says whether this binary could take over from the daemon that has `state_dir`. It changes nothing.
pub(super) fn rehearse(settings: Settings, state_dir: &Path) -> Result<()> {
    if settings.state_dir.canonicalize().ok() != state_dir.canonicalize().ok() {
        return Err(Error::invalid(
            format!("the state dir would change from {}", state_dir.display()),
            "To move it, stop the daemon.",
        ));
    }
    let access = match &settings.api_key_file {
        Some(path) => Access::KeyHolders(read_key(path)?),
        None => Access::OwnerOrKeyHolders(match StateDir::key_path(state_dir) {
            path if path.exists() => read_key(&path)?,
            _ => Secret::generate()?,
        }),
    };
    store::check(&settings)?;
    let (proxy, runtime) = start_planes(&settings)?;
    runtime.block_on(async {
        Parts::assemble(&proxy, &settings, access, GatewayPorts::default()).await.map(drop)
    })?;
    upgrade::pass()
}

/// Starts the daemon, and returns when it has stopped.
pub(super) fn serve(settings: Settings, origin: &Origin) -> Result<()> {
    upgrade::begin_start(origin);
    let (proxy, runtime) = start_planes(&settings)?;
    runtime.block_on(async {
        let signals = Signals::catch(STOPPING.into_iter().chain([UPGRADE]))?;
        let state_dir = StateDir::claim(&settings.state_dir)?;
        let (store, saved) = Store::open(&settings)?;
        let access = match &settings.api_key_file {
            Some(path) => Access::KeyHolders(read_key(path)?),
            None => Access::OwnerOrKeyHolders(read_key(&state_dir.key_file().await?)?),
        };
        // With no sandbox there is no link to keep, and the default port is tried again.
        let keeps_port = settings.gateway.address.is_some() || !saved.records.is_empty();
        let earlier = GatewayPorts { plain: saved.ports.plain.filter(|_| keeps_port), ..saved.ports };
        let Parts { access, way_out, listener, gateway, doors } =
            Parts::assemble(&proxy, &settings, access, earlier).await?;
        let chosen = gateway.chosen_ports(&settings.gateway);
        if chosen != saved.ports {
            // The store reports its own failure, which is no reason not to serve.
            let _ = store.remember(chosen).await;
        }
        let registry = Arc::new(Registry::new(proxy, gateway, way_out, state_dir, store, settings));
        let probe = || probe_machines(&registry.settings.machines, registry.settings.mock);
        let is_fresh = matches!(origin, Origin::Fresh);
        if is_fresh {
            probe().await;
        }
        // Dropping the registry would shut down the sockets that it has by now, so it falls back first.
        registry.restore(saved.records).await.inspect_err(upgrade::fall_back)?;
        doors.open(&registry.gateway.web).await.inspect_err(upgrade::fall_back)?;
        announce(&registry, &listener);
        upgrade::finish_start(origin);

        // After a hand-over, clients do not wait for this.
        let late_probe = async {
            if !is_fresh {
                probe().await;
            }
            std::future::pending::<std::convert::Infallible>().await
        };
        let drain = listener.drain();
        tokio::select! {
            never = listener.serve(Arc::clone(&registry), access) => match never {},
            never = registry.follow_rule_files() => match never {},
            never = late_probe => match never {},
            outcome = stop::obey(signals, &registry, &drain) => outcome,
        }
    })
}

fn announce(Registry { gateway, settings, .. }: &Registry, listener: &api::Listener) {
    if settings.gateway.address.is_none() && gateway.address.port() != DEFAULT_GATEWAY_PORT {
        tracing::warn!(
            "port {DEFAULT_GATEWAY_PORT} is taken, or was before a restart, so the gateway has another; `--gateway` names one"
        );
    }
    tracing::info!("the gateway listens on {}", gateway.address);
    if let Some(address) = gateway.tls_address {
        tracing::info!("the TLS gateway listens on {address}");
    }
    tracing::info!("the API listens on {}", listener.address());
}

/// Probes KVM now, so that no sandbox waits for it and no passing shortage decides it.
async fn probe_machines(settings: &MachineSettings, is_mock: bool) {
    if !is_mock && let Ok(choice) = Runtime::Auto.choose(&Wishes::default(), settings).await {
        tracing::info!("auto chooses the {} runtime: {}", choice.runtime.name(), choice.reason);
    }
}
