//! `ringway serve`: many sandboxes, kept for the API.
//!
//! Each sandbox has one task, its [`supervisor`], which alone starts and stops it. Callers only ask and wait,
//! so no race between them, and no caller that leaves, can strand a sandbox half made.

mod counters;
mod creation;
mod events;
mod forwards;
mod host_ports;
mod log;
mod own_ports;
mod policy;
mod record;
mod registry;
mod restore;
mod routes;
mod scratch;
mod spec;
mod state_dir;
mod supervisor;
mod view;
mod watcher;

use std::process::ExitCode;
use std::sync::Arc;

use tracing::level_filters::LevelFilter;

pub use self::counters::METRICS;
pub use self::forwards::{Forward, Kind};
pub use self::log::Excerpt;
pub use self::own_ports::HTTP_PORT;
pub use self::record::Sandbox;
pub use self::registry::Registry;
pub use self::spec::{NetworkMode, Spec};
use self::state_dir::StateDir;
pub use self::view::{State, View};
use crate::api::{self, Access};
use crate::cli::ServeFlags;
use crate::error::{Code, Result};
use crate::gateway::{ApiSide, Gateway};
use crate::outbound::WayOut;
use crate::sandbox::{MachineSettings, Runtime, Wishes, find_kernel};
use crate::settings::{DEFAULT_GATEWAY_PORT, Settings, read_key};
use crate::signals::Signals;
use crate::store::Store;
use crate::{console, planes};

pub fn main(flags: ServeFlags) -> ExitCode {
    console::start_logging(LevelFilter::INFO);
    match Settings::resolve(flags.choices, flags.config.as_deref()).and_then(serve) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            console::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn serve(settings: Settings) -> Result<()> {
    // A mock carries no traffic, but the control plane needs io_uring too, and the proxy explains its absence.
    let (proxy, runtime) = planes::start(if settings.mock { 1.try_into().ok() } else { settings.cores })?;
    runtime.block_on(async {
        let mut signals = Signals::catch([libc::SIGHUP, libc::SIGINT, libc::SIGTERM])?;
        let state_dir = StateDir::claim(&settings.state_dir)?;
        let (store, saved) = Store::open(&settings)?;
        let access = match &settings.api_key_file {
            Some(path) => Access::KeyHolders(read_key(path)?),
            None => Access::OwnerOrKeyHolders(read_key(&state_dir.key_file().await?)?),
        };
        let way_out = WayOut::start(&settings.egress)?;
        if !settings.mock {
            check_machines(&settings.machines).await?;
        }
        let listener = api::Listener::bind(settings.api).await?;
        let api_side = ApiSide { key: access.key().reveal().into(), on_request: listener.way_back() };
        let gateway = Gateway::start(&proxy, &settings.gateway, Some(api_side)).await?;
        if settings.gateway.address.is_none() && gateway.address.port() != DEFAULT_GATEWAY_PORT {
            tracing::warn!(
                "port {DEFAULT_GATEWAY_PORT} is taken, so the gateway has another; `--gateway` names one"
            );
        }
        tracing::info!("the gateway listens on {}", gateway.address);
        if let Some(address) = gateway.tls_address {
            tracing::info!("the TLS gateway listens on {address}");
        }

        let registry = Arc::new(Registry::new(proxy, gateway, way_out, state_dir, store, settings));
        registry.restore(saved.records).await?;
        tracing::info!("the API listens on {}", listener.address());
        tokio::select! {
            never = listener.serve(Arc::clone(&registry), access) => match never {},
            never = registry.follow_rule_files() => match never {},
            _ = signals.next() => tracing::info!("stopping"),
        }
        // A terminal that closes sends SIGHUP twice: once through its shell, and once itself.
        let second_signal = async { while signals.next().await == libc::SIGHUP {} };
        tokio::select! {
            () = registry.close() => Ok(()),
            () = second_signal => Err(Code::Internal.because(
                "a second signal cut the shutdown short",
                "Start the daemon again. It finishes the deletions that were under way.",
            )),
        }
    })
}

/// Probes KVM now, so that no sandbox waits for it and no passing shortage decides it. Refuses a bad `--kernel`.
async fn check_machines(settings: &MachineSettings) -> Result<()> {
    if settings.kernel.is_some() {
        find_kernel(settings.kernel.as_deref()).await?;
    }
    let choice = Runtime::Auto.choose(&Wishes::default(), settings).await?;
    tracing::info!("auto chooses the {} runtime: {}", choice.runtime.name(), choice.reason);
    Ok(())
}
