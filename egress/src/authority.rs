//! What all sandboxes share: the operator's rule files, the resolver, and the view of the host.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Instant;

use tokio::sync::watch;

use crate::address::{self, Guard};
use crate::decide::Always;
use crate::denial::Denial;
use crate::dns::Resolver;
use crate::egress::Egress;
use crate::error::Error;
use crate::files::RuleFile;
use crate::host::Host;
use crate::limits::FILE_POLL;
use crate::lock;
use crate::policy::Policy;
use crate::rule::Action;
use crate::rule_set::RuleSet;

const FILES: [(&str, Action); 2] = [("deny.always", Action::Deny), ("allow.always", Action::Allow)];

pub struct Config {
    /// The upstream resolver, if not those of `/etc/resolv.conf`.
    pub dns: Option<SocketAddr>,
    pub rules_dir: Option<PathBuf>,
    /// Whether Ringway itself listens on this port.
    pub is_own_port: fn(u16) -> bool,
}

pub struct Authority {
    always: Mutex<Always>,
    /// In the order of `FILES`.
    faults: Mutex<[Option<Error>; 2]>,
    changes: watch::Sender<u64>,
    host: Host,
    pub(crate) denials: AtomicU64,
    pub(crate) is_own_port: fn(u16) -> bool,
    pub(crate) resolver: Resolver,
}

impl Authority {
    /// Starts a thread only if there are rule files to watch. It ends with the authority.
    pub fn start(config: Config) -> Result<Arc<Self>, Error> {
        let authority = Arc::new(Self {
            always: Mutex::default(),
            faults: Mutex::default(),
            changes: watch::Sender::new(0),
            host: Host::new(),
            denials: AtomicU64::new(0),
            is_own_port: config.is_own_port,
            resolver: Resolver::new(config.dns),
        });
        let Some(folder) = config.rules_dir else { return Ok(authority) };
        let mut files = Vec::new();
        for (name, action) in FILES {
            let (file, rules) = RuleFile::open(folder.join(name), action)?;
            authority.enforce(action, rules);
            files.push(file);
        }
        let weak = Arc::downgrade(&authority);
        thread::Builder::new()
            .name("ringway-rules".into())
            .spawn(move || watch_files(&weak, files))
            .map_err(|error| {
                Error::new(format!("cannot watch the rule files: {error}"), "Raise the limit on threads.")
            })?;
        Ok(authority)
    }

    /// Moves when new rule files are in force.
    pub fn changes(&self) -> watch::Receiver<u64> {
        self.changes.subscribe()
    }

    /// Why a rule file, as it now is, is not in force.
    pub fn fault(&self) -> Option<Error> {
        lock(&self.faults).iter().flatten().next().cloned()
    }

    /// Of all sandboxes, reported or not.
    pub fn denials(&self) -> u64 {
        self.denials.load(Ordering::Relaxed)
    }

    /// For one sandbox. `on_denial` runs on a core or on the resolver's thread, and must not block.
    pub fn egress(
        self: &Arc<Self>,
        policy: Policy,
        on_denial: impl Fn(Denial) + Send + Sync + 'static,
    ) -> Arc<Egress> {
        Arc::new(Egress::new(self.clone(), policy, Box::new(on_denial)))
    }

    pub(crate) fn always(&self) -> Always {
        lock(&self.always).clone()
    }

    pub(crate) fn guard(&self, to: SocketAddr) -> Option<Guard> {
        address::guard(to.ip(), (self.is_own_port)(to.port()), |address| self.host.place(address))
    }

    /// Says whether the rules are other than they were.
    fn enforce(&self, action: Action, rules: RuleSet) -> bool {
        let new = Arc::new(rules);
        let mut always = lock(&self.always);
        let slot = if action == Action::Deny { &mut always.deny } else { &mut always.allow };
        let old = std::mem::replace(slot, new.clone());
        drop(always);
        old.rules() != new.rules()
    }

    fn take(&self, file: usize, rules: Result<RuleSet, Error>) {
        let (name, action) = FILES[file];
        let fault = rules.as_ref().err().cloned();
        let old_fault = std::mem::replace(&mut lock(&self.faults)[file], fault.clone());
        match rules {
            Ok(rules) => {
                let count = rules.rules().len();
                let is_new = self.enforce(action, rules);
                if is_new {
                    self.changes.send_modify(|changes| *changes += 1);
                }
                if is_new || old_fault.is_some() {
                    tracing::info!("{name} is in force, with {count} rules");
                }
            }
            Err(error) if old_fault != fault => {
                tracing::error!("{error} The last good rules of {name} stay in force.");
            }
            Err(_) => {}
        }
    }
}

fn watch_files(authority: &Weak<Authority>, mut files: Vec<RuleFile>) {
    loop {
        thread::sleep(FILE_POLL);
        let Some(authority) = authority.upgrade() else { return };
        for (index, file) in files.iter_mut().enumerate() {
            if let Some(rules) = file.poll(Instant::now()) {
                authority.take(index, rules);
            }
        }
    }
}
