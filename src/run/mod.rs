//! `ringway run`: one sandbox, with no daemon, that behaves like its command.

mod boot;
mod outbound;
mod ports;
mod terminal;

use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::Duration;

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use ringway_http::{Backend, Site, SiteOptions};
use ringway_proxy::{Guest, Proxy, Web};
use tokio::time::{Instant, sleep, timeout};
use tracing::level_filters::LevelFilter;

use self::outbound::Outside;
use self::ports::Ports;
use self::terminal::Terminal;
use crate::cli::RunFlags;
use crate::error::{Code, Context, Error, FAILED, Result};
use crate::gateway::Gateway;
use crate::limits::CONNECT_TIMEOUT;
use crate::sandbox::{HostHeader, Id, Instance, Launch, SOCKET_NAME, Wishes, private_folder};
use crate::secret::Secret;
use crate::settings::GatewaySettings;
use crate::signals::Signals;
use crate::{console, planes, settings};

const STOPPING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
const PASSING: [i32; 3] = [SIGUSR1, SIGUSR2, SIGWINCH];

/// How often to ask whether the last bytes have left, and when to say what the wait is for.
const DELIVERY_POLL: Duration = Duration::from_millis(10);
const DELIVERY_NOTICE: Duration = Duration::from_secs(1);
/// How long the terminal stays raw for the command's last output. Until it is restored, Ctrl-C does nothing.
const RAW_OUTPUT_TIMEOUT: Duration = Duration::from_secs(1);

pub fn main(flags: RunFlags) -> ExitCode {
    let json = flags.json;
    console::start_logging(if json { LevelFilter::OFF } else { LevelFilter::WARN });
    // A sandbox lives on one core.
    let outcome = planes::start(Some(NonZeroUsize::MIN))
        .and_then(|(proxy, runtime)| runtime.block_on(run(&proxy, flags)));
    match outcome {
        // The guest chose this number, and no failure may wrap round to success.
        Ok(code) => return u8::try_from(code).unwrap_or(u8::MAX).into(),
        Err(error) if json => console::say_json(&error.envelope()),
        Err(error) => console::report(&error),
    }
    FAILED.into()
}

async fn run(
    proxy: &Proxy,
    RunFlags { sandbox: flags, egress, json, boot_timeout }: RunFlags,
) -> Result<i32> {
    let wishes = Wishes { kernel: flags.kernel, vcpus: flags.vcpus, memory_mib: flags.memory };
    let machines = settings::machines_by_environment(boot_timeout)?;
    let choice = flags.runtime.unwrap_or_default().choose(&wishes, &machines).await?;
    let id = flags.name.map_or_else(Id::generate, Ok)?;
    let mut hidden = settings::hidden_by_environment()?;
    // First, so that no listener of ours takes a port that is granted.
    let (mut outside, outbound) = Outside::open(&id, flags.outbound, egress, &mut hidden, json)?;
    // Before the command starts, so that a taken port stops it from running at all.
    let listeners = ports::bind(&flags.ports)?;
    let gateway = Gateway::start(proxy, &GatewaySettings::default(), None).await?;
    // Nothing asks for the token, and nobody is told it.
    let (token, rewrite_host) = (Secret::generate()?, flags.host_header == HostHeader::Rewrite);
    let options = SiteOptions { rewrite_host, ..SiteOptions::default() };
    let publish = |backend| gateway.web.publish(Site::new(id.as_str(), token.reveal(), options, backend));
    publish(Backend::Starting);
    let mut signals = Signals::catch(STOPPING.into_iter().chain(PASSING))?;
    boot::announce(flags.runtime, &choice, wishes.given().next().is_some(), json);

    let folder = private_folder()?;
    let (mut terminal, stdio) = Terminal::open().context("set up the command's standard streams")?;
    if choice.machine.is_none() {
        terminal.hand_over().context("make the terminal raw")?;
    }
    let launch = Launch {
        command: flags.command,
        env: flags.env,
        workdir: flags.workdir,
        rootfs: flags.rootfs,
        hidden,
        stdio: Some(stdio),
        terminal: terminal.is_input(),
        host_network: false,
        machine: choice.machine.clone(),
    };
    let socket = folder.path().join(SOCKET_NAME);
    let instance = Instance::start(proxy, &id, socket, Some(launch), Some(outbound)).await?;

    let life = async {
        let mut ports = Ports::new(instance.guest(), &id, &gateway.public, &choice, listeners, json).await?;
        // With the socket gone, not even SIGKILL leaves anything behind. A VMM has connected to it already.
        if instance.is_machine() {
            drop(folder);
            if let Some(signal) = boot::wait(&instance, &mut signals).await? {
                return Ok(128 + signal);
            }
            terminal.hand_over().context("make the terminal raw")?;
        } else {
            instance.ready().await?;
            drop(folder);
        }
        publish(Backend::Guest(instance.guest().place()));
        let code = attend(&instance, &mut ports, &mut signals, &terminal).await?;
        gateway.web.withdraw(id.as_str());
        ports.close_all().await;
        let _ = timeout(RAW_OUTPUT_TIMEOUT, async { tokio::join!(instance.flush(), terminal.drain()) }).await;
        terminal.restore();
        if let Some(fault) = instance.fault() {
            return Err(fault.clone());
        }
        let mut flushed = Ok(());
        let finish = async {
            flushed = instance.flush().await;
            deliver(instance.guest(), &gateway.web, json).await;
        };
        until_stopped(&mut signals, finish).await;
        flushed.map(|()| code)
    };
    let outcome = tokio::select! {
        outcome = life => outcome,
        never = outside.attend(instance.guest()) => match never {},
    };
    instance.stop().await;
    until_stopped(&mut signals, terminal.drain()).await;
    outside.finish().await;
    outcome
}

/// Follows ports and passes signals until the command ends.
async fn attend(
    instance: &Instance,
    ports: &mut Ports<'_>,
    signals: &mut Signals,
    terminal: &Terminal,
) -> Result<i32> {
    let guest = instance.guest();
    let mut status = guest.status();
    status.mark_changed();
    loop {
        tokio::select! {
            biased;
            code = instance.exited() => return Ok(code),
            number = signals.next() => {
                // The kernel itself tells the command when its own terminal changes size.
                if number == SIGWINCH {
                    let is_told = terminal.resize();
                    instance.resize().await;
                    if is_told {
                        continue;
                    }
                }
                // If the agent is gone, another branch is about to say so.
                let _ = guest.signal(number).await;
            }
            changed = status.changed() => {
                let now = status.borrow_and_update().clone();
                if changed.is_ok() && now.connected {
                    ports.follow(&now.ports).await;
                    continue;
                }
                // Usually the sandbox was killed, and its status follows at once.
                let back = async { status.wait_for(|status| status.connected).await.map(drop) };
                tokio::select! {
                    code = instance.exited() => return Ok(code),
                    back = timeout(CONNECT_TIMEOUT, back) => back.ok().and_then(Result::ok).ok_or_else(agent_lost)?,
                }
                status.mark_changed();
            }
        }
    }
}

fn agent_lost() -> Error {
    Code::Internal
        .because("the sandbox's agent has disconnected", "Run it again with RINGWAY_LOG=debug to see why.")
}

/// Waits until every client has been sent all that the guest wrote to it.
async fn deliver(guest: &Guest, web: &Web, json: bool) {
    let mut notice_at = (!json).then(|| Instant::now() + DELIVERY_NOTICE);
    while guest.counters().await.is_ok_and(|counters| counters.undelivered > 0) || web.is_delivering().await {
        if notice_at.take_if(|at| *at <= Instant::now()).is_some() {
            console::say(
                "the command has ended; waiting for clients to read its last bytes (Ctrl-C to stop)",
            );
        }
        sleep(DELIVERY_POLL).await;
    }
}

/// Waits for `work`, unless a signal asks us to stop first.
async fn until_stopped(signals: &mut Signals, work: impl Future<Output = ()>) {
    tokio::select! {
        biased;
        () = work => {}
        () = async { while !STOPPING.contains(&signals.next().await) {} } => {}
    }
}
