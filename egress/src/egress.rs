//! One sandbox's way out.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use ringway_relay::pipe::Far;

use crate::authority::Authority;
use crate::decide::Rules;
use crate::denial::{Denial, Kind, Reason, Source};
use crate::dns::{self, Framing, Quota};
use crate::limits::MAX_SPOKEN_NAMES;
use crate::lock;
use crate::memory::{Chain, Memory};
use crate::name::Name;
use crate::policy::Policy;
use crate::rule::Action;
use crate::spoken::{Said, Spoken};
use crate::throttle::Throttle;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Udp,
}

/// Why one connection was let out.
#[derive(Clone, Debug)]
pub struct Pass {
    address: SocketAddr,
    /// The names that led to the address when it was dialled. They do not expire here.
    chains: Vec<Arc<Chain>>,
    said: Vec<Said>,
    /// It has spoken names that are not kept, or could not be read.
    has_said_more: bool,
    ignored_names: bool,
}

impl Pass {
    /// What to dial: not IPv4-mapped, and with no scope or flow label.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether, when it was dialled, the rules let it speak any name at all.
    pub fn ignored_names(&self) -> bool {
        self.ignored_names
    }
}

/// No call waits for anything but a short lock.
pub struct Egress {
    pub(crate) authority: Arc<Authority>,
    pub(crate) quota: Quota,
    policy: Mutex<Policy>,
    memory: Mutex<Memory>,
    throttle: Mutex<Throttle>,
    on_denial: Box<dyn Fn(Denial) + Send + Sync>,
}

impl Egress {
    pub(crate) fn new(
        authority: Arc<Authority>,
        policy: Policy,
        on_denial: Box<dyn Fn(Denial) + Send + Sync>,
    ) -> Self {
        let (quota, throttle) = (Quota::new(), Mutex::new(Throttle::new(Instant::now())));
        Self { authority, quota, policy: Mutex::new(policy), memory: Mutex::default(), throttle, on_denial }
    }

    pub fn policy(&self) -> Policy {
        lock(&self.policy).clone()
    }

    /// Whether any rule allows anything, the operator's included.
    pub fn allows_something(&self) -> bool {
        let Rules { always, policy } = self.rules();
        let mut rules = always.allow.rules().iter().chain(policy.rules());
        policy.default_action == Action::Allow || rules.any(|rule| rule.action == Action::Allow)
    }

    /// In force at once for new connections. Those that are open are the caller's to check again.
    pub fn set_policy(&self, policy: Policy) {
        // The old one is freed after the lock is.
        let _old = std::mem::replace(&mut *lock(&self.policy), policy);
        lock(&self.throttle).start_over();
    }

    /// Reports a denial.
    pub fn admit(&self, protocol: Protocol, to: SocketAddr) -> Option<Pass> {
        let address = SocketAddr::new(to.ip().to_canonical(), to.port());
        let chains = lock(&self.memory).chains(address.ip(), Instant::now());
        let rules = self.rules();
        match rules.connection(address, self.authority.guard(address), &chains) {
            Ok(()) => {
                let ignored_names = rules.ignores_names(address);
                Some(Pass { address, chains, said: Vec::new(), has_said_more: false, ignored_names })
            }
            Err(reason) => {
                let kind = if protocol == Protocol::Tcp { Kind::Tcp } else { Kind::Udp };
                let name = chains.first().map(|chain| chain.name.to_string());
                self.report(Denial::new(kind, name, Some(address), reason));
                None
            }
        }
    }

    /// Takes the server name of a TLS hello, or an HTTP `Host` with any port. Reports a denial.
    pub fn check_name(&self, pass: &mut Pass, spoken: Spoken, name: &[u8]) -> bool {
        let said = Said::parse(spoken, name);
        if let Err(reason) = self.rules().spoken(pass.address, &pass.chains, &said) {
            self.report(Denial::new(spoken.into(), Some(said.text()), Some(pass.address), reason));
            return false;
        }
        if !pass.said.contains(&said) {
            match pass.said.len() < MAX_SPOKEN_NAMES {
                true => pass.said.push(said),
                false => pass.has_said_more = true,
            }
        }
        true
    }

    /// For a hello or a request whose name cannot be told. Reports a denial.
    pub fn check_unreadable(&self, pass: &mut Pass, spoken: Spoken) -> bool {
        if pass.ignored_names && self.rules().ignores_names(pass.address) {
            pass.has_said_more = true;
            return true;
        }
        let reason = Reason::new(Source::Guard, "too ambiguous or too long for its name to be checked");
        self.report(Denial::new(spoken.into(), None, Some(pass.address), reason));
        false
    }

    /// For an open connection, after a change of the rules.
    pub fn still_allows(&self, pass: &Pass) -> bool {
        let (rules, to) = (self.rules(), pass.address);
        rules.connection(to, self.authority.guard(to), &pass.chains).is_ok()
            && pass.said.iter().all(|said| rules.spoken(to, &pass.chains, said).is_ok())
            && (!pass.has_said_more || rules.ignores_names(to))
    }

    /// Only reports.
    pub fn deny_host_port(&self, port: u16) {
        let reason = match (self.authority.is_own_port)(port) {
            true => Reason::new(Source::Guard, "one of Ringway's own listeners"),
            false => Reason::new(Source::HostPorts, "not granted"),
        };
        self.report(Denial { port: Some(port), ..Denial::new(Kind::HostPort, None, None, reason) });
    }

    /// Only reports. `cap` says what there is too much of, as in "outbound connections".
    pub fn deny_for_cap(&self, cap: &'static str) {
        self.report(Denial::new(Kind::Cap, None, None, Reason::new(Source::Cap, cap)));
    }

    /// Answers the queries on this stream until it ends. Past the sandbox's cap on such streams, it reports that
    /// and says no.
    pub fn serve_dns(self: &Arc<Self>, stream: Far, framing: Framing) -> bool {
        dns::serve(self, stream, framing)
    }

    /// Reports a denial, unless it is only a search list's step on the way to an allowed name.
    pub(crate) fn may_resolve(&self, chain: &Chain) -> bool {
        let rules = self.rules();
        let Err(reason) = rules.lookup(chain) else { return true };
        let stem = self.authority.resolver.servers.stem(&chain.name, Instant::now());
        let stem = stem.filter(|_| reason.source == Source::DefaultAction);
        let stem = stem.map(|name| Chain { name, aliases: Vec::new() });
        if stem.as_ref().is_none_or(|stem| rules.lookup(stem).is_err()) {
            self.report(Denial::new(Kind::Dns, Some(chain.name.to_string()), None, reason));
            stem.inspect(|stem| self.note_missing(&stem.name));
        }
        false
    }

    pub(crate) fn remember(&self, chain: Chain, addresses: impl Iterator<Item = (IpAddr, u32)>) {
        let (chain, now) = (Arc::new(chain), Instant::now());
        // The lock is taken for each, so that a huge answer holds up no core.
        addresses.for_each(|(address, ttl)| lock(&self.memory).remember(&chain, address, ttl, now));
    }

    pub(crate) fn note_missing(&self, name: &Name) {
        lock(&self.throttle).note_failed_name(name.as_str(), Instant::now());
    }

    fn rules(&self) -> Rules {
        Rules { always: self.authority.always(), policy: self.policy() }
    }

    fn report(&self, denial: Denial) {
        self.authority.denials.fetch_add(1, Ordering::Relaxed);
        let denial = lock(&self.throttle).pass(denial, Instant::now());
        denial.into_iter().for_each(&self.on_denial);
    }
}
