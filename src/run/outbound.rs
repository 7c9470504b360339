//! Lets `run`'s sandbox out as far as its flags say, and tells of each thing that they do not allow.

use std::collections::HashSet;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use ringway_egress::{Denial, Policy};
use ringway_proxy::{Guest, Outbound};
use serde_json::json;
use tokio::sync::{mpsc, watch};

use crate::cli::OutboundFlags;
use crate::console;
use crate::error::{Code, Result};
use crate::limits::MAX_SHOWN_DENIALS;
use crate::outbound::{Grant, WayOut, describe};
use crate::sandbox::Id;
use crate::settings::{self, EgressChoices};

pub(super) struct Outside {
    way_out: WayOut,
    rule_changes: watch::Receiver<u64>,
    _grants: Vec<Grant>,
    denials: mpsc::Receiver<Denial>,
    shown: usize,
    json: bool,
}

impl Outside {
    /// Adds the files that the policy comes from to `hidden`, so that the command cannot change its next run's.
    pub fn open(
        id: &Id,
        flags: OutboundFlags,
        choices: EgressChoices,
        hidden: &mut Vec<PathBuf>,
        json: bool,
    ) -> Result<(Self, Outbound)> {
        let settings = settings::egress_by_environment(choices)?;
        hidden.extend(settings.private_paths());
        hidden.extend(flags.allowed_domains_file.iter().flat_map(|path| names_of(path)));
        let policy = policy(&flags)?;

        refuse_daemons_port(&flags)?;
        let (grants, way_out) = (Grant::all(&flags.host_ports)?, WayOut::start(&settings)?);
        let (on_denial, denials) = first_denials();
        let egress = way_out.authority.egress(policy, on_denial);
        let outbound =
            way_out.outbound(id, egress, flags.identity_headers, grants.iter().map(Grant::port).collect());
        let rule_changes = way_out.authority.changes();
        Ok((Self { way_out, rule_changes, _grants: grants, denials, shown: 0, json }, outbound))
    }

    /// Prints denials, and cuts what new rule files deny.
    pub async fn attend(&mut self, guest: &Guest) -> Infallible {
        loop {
            tokio::select! {
                Some(denial) = self.denials.recv() => self.show(&denial),
                Ok(()) = self.rule_changes.changed() => drop(guest.recheck().await),
                else => std::future::pending().await,
            }
        }
    }

    /// Prints what is left, once the guest is gone.
    pub async fn finish(mut self) {
        while let Ok(denial) = self.denials.try_recv() {
            self.show(&denial);
        }
        self.way_out.log.flush().await;
    }

    fn show(&mut self, denial: &Denial) {
        self.shown += 1;
        match (self.shown <= MAX_SHOWN_DENIALS, self.json) {
            (true, true) => {
                let mut line = describe(denial);
                line["event"] = "denial".into();
                console::say_json(&line);
            }
            (true, false) => match denial.flag() {
                Some(flag) => console::say(&format!("{denial}; allow it with {flag}")),
                None => console::say(&denial.to_string()),
            },
            (false, true) => {
                console::say_json(&json!({ "event": "more_denials", "shown": MAX_SHOWN_DENIALS }))
            }
            (false, false) => {
                console::say(&format!("denials after the first {MAX_SHOWN_DENIALS} are not shown"))
            }
        }
    }
}

/// Passes on each denial that is new, up to one more than are shown. So the queue is never full.
fn first_denials() -> (impl Fn(Denial) + Send + Sync, mpsc::Receiver<Denial>) {
    let ((sender, denials), seen) = (mpsc::channel(MAX_SHOWN_DENIALS + 1), Mutex::new(HashSet::new()));
    let on_denial = move |mut denial: Denial| {
        denial.suppressed = 0;
        let mut seen = seen.lock().unwrap_or_else(PoisonError::into_inner);
        if seen.len() <= MAX_SHOWN_DENIALS && seen.insert(denial.to_string()) {
            let _ = sender.try_send(denial);
        }
    };
    (on_denial, denials)
}

fn policy(flags: &OutboundFlags) -> Result<Policy> {
    let mut policy = Policy::default();
    for word in &flags.allow {
        policy.allow(word)?;
    }
    for path in &flags.allowed_domains_file {
        policy.allow_file(path)?;
    }
    Ok(policy)
}

/// The paths by which to hide a file. A pipe has none, and `/dev/fd/3` means another file to each process.
fn names_of(path: &Path) -> impl Iterator<Item = PathBuf> {
    let is_plain = !path.starts_with("/dev") && !path.starts_with("/proc");
    let real = path.canonicalize().ok().filter(|real| real.is_file());
    real.into_iter().flat_map(move |real| is_plain.then(|| path.to_owned()).into_iter().chain([real]))
}

/// A daemon takes a call from this process for one from its owner, and would start programs for the sandbox.
fn refuse_daemons_port(flags: &OutboundFlags) -> Result<()> {
    let api = settings::api_port_by_environment()?;
    if flags.host_ports.iter().any(|port| port.get() == api) {
        return Err(Code::Forbidden.because(
            format!(
                "host port {api} is where a daemon's API listens, which would start programs for the sandbox"
            ),
            "If another service has that port, set RINGWAY_API to the address that your daemons use.",
        ));
    }
    Ok(())
}
