//! The precedence of the rules.
//!
//! A name or an address has the verdict of its first match: in `deny.always`, `allow.always` and the sandbox's
//! rules, and failing those the default action. A connection has both an address and names:
//!
//! | its address is | it is let out |
//! |---|---|
//! | guarded | never, or only by a rule for that one address |
//! | allowed | unless every name that led there is denied by an earlier rule |
//! | denied by default | if a name that led there is allowed |
//! | denied by a rule | if a name that led there is allowed in a higher tier |

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::address::{self, Guard};
use crate::denial::{Reason, Source};
use crate::memory::Chain;
use crate::name::Name;
use crate::policy::Policy;
use crate::rule::Action;
use crate::rule_set::RuleSet;
use crate::spoken::Said;

const SANDBOX: usize = 2;
const DEFAULT: usize = 3;

/// The operator's rules.
#[derive(Clone, Default)]
pub struct Always {
    pub deny: Arc<RuleSet>,
    pub allow: Arc<RuleSet>,
}

/// The lesser of two comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Verdict {
    tier: usize,
    index: usize,
    allows: bool,
}

impl Verdict {
    fn is_denied_by_rule(self) -> bool {
        !self.allows && self.tier != DEFAULT
    }

    /// Whether a name with this verdict leads on to an alias or an address with that one.
    fn opens(self, next: Self) -> bool {
        self.allows && (!next.is_denied_by_rule() || self.tier < next.tier)
    }
}

/// All that is in force for one sandbox at one moment.
pub struct Rules {
    pub always: Always,
    pub policy: Policy,
}

impl Rules {
    /// A name is resolved if some port of it is allowed.
    pub fn lookup(&self, chain: &Chain) -> Result<(), Reason> {
        // A resolver that handles names as text could take it for another.
        if !chain.name.is_plain() {
            return Err(Reason::malformed());
        }
        let otherwise = self.chain(chain, None);
        let names = || [&chain.name].into_iter().chain(&chain.aliases);
        let mut ports =
            self.sets().into_iter().flat_map(|set| names().flat_map(|name| set.allowed_ports(name)));
        if otherwise.allows || ports.any(|port| self.chain(chain, Some(port)).allows) {
            return Ok(());
        }
        // For a name that is allowed on one port, the alias that is denied there says more than the default does.
        let mut ports = self.sets().into_iter().flat_map(|set| set.allowed_ports(&chain.name));
        let narrowed = ports.next().map(|port| self.chain(chain, Some(port)));
        Err(self.reason(narrowed.map_or(otherwise, |narrowed| narrowed.min(otherwise))))
    }

    /// `chains` are the names that have resolved to the address, the latest first.
    pub fn connection(
        &self,
        to: SocketAddr,
        guard: Option<Guard>,
        chains: &[Arc<Chain>],
    ) -> Result<(), Reason> {
        let address = self.address(to, guard.is_some());
        match guard {
            _ if to.port() == 0 => return Err(Reason::guard(Guard::Closed("port 0"))),
            Some(guard @ Guard::Closed(_)) => return Err(Reason::guard(guard)),
            Some(guard) if address.tier == DEFAULT => return Err(Reason::guard(guard)),
            Some(_) if !address.allows => return Err(self.reason(address)),
            _ => {}
        }
        let mut names = chains.iter().map(|chain| self.chain(chain, Some(to.port()))).peekable();
        let latest = names.peek().copied().unwrap_or(address);
        let is_open = match address.allows {
            true => chains.is_empty() || !names.all(|name| name.is_denied_by_rule() && name < address),
            false => names.any(|name| name.opens(address)),
        };
        match is_open {
            true => Ok(()),
            false => Err(self.reason(if address.is_denied_by_rule() { address } else { latest })),
        }
    }

    /// For a connection that was let out, and now names its server.
    pub fn spoken(&self, to: SocketAddr, chains: &[Arc<Chain>], said: &Said) -> Result<(), Reason> {
        let (address, port) = (self.address(to, false), Some(to.port()));
        match said {
            Said::Name(name) => {
                let chain = chains.iter().find(|chain| chain.name == *name);
                let name = chain.map_or_else(|| self.name(name, port), |chain| self.chain(chain, port));
                if !name.is_denied_by_rule() && (address.allows || name.opens(address)) {
                    return Ok(());
                }
                Err(self.reason(if name.allows { address } else { name }))
            }
            Said::Address(named) if *named == to.ip() || address.allows => Ok(()),
            Said::Address(_) => Err(Reason::guard(Guard::Closed("not the address that was dialled"))),
            Said::Nothing if address.allows => Ok(()),
            // The server might read it as a name that is denied.
            Said::Garbage(_) if address.allows && !self.denies_names() => Ok(()),
            Said::Nothing | Said::Garbage(_) => Err(Reason::malformed()),
        }
    }

    /// Whether a connection may speak any name at all.
    pub fn ignores_names(&self, to: SocketAddr) -> bool {
        self.address(to, false).allows && !self.denies_names()
    }

    fn denies_names(&self) -> bool {
        self.sets().iter().any(|set| set.denies_names())
    }

    fn sets(&self) -> [&RuleSet; 3] {
        [&self.always.deny, &self.always.allow, &self.policy.set]
    }

    fn first(&self, matching: impl Fn(&RuleSet) -> Option<usize>) -> Verdict {
        let found = self.sets().into_iter().enumerate().find_map(|(tier, set)| {
            matching(set).map(|index| Verdict {
                tier,
                index,
                allows: set.rules()[index].action == Action::Allow,
            })
        });
        found.unwrap_or(Verdict {
            tier: DEFAULT,
            index: 0,
            allows: self.policy.default_action == Action::Allow,
        })
    }

    fn name(&self, name: &Name, port: Option<u16>) -> Verdict {
        self.first(|set| set.for_name(name).filter_map(|entry| entry.first(port)).min())
    }

    fn chain(&self, chain: &Chain, port: Option<u16>) -> Verdict {
        let name = self.name(&chain.name, port);
        let mut aliases = chain.aliases.iter().map(|alias| self.name(alias, port));
        aliases.find(|alias| name.allows && !name.opens(*alias)).unwrap_or(name)
    }

    /// A guarded address is denied by a range, but not allowed by one.
    fn address(&self, to: SocketAddr, is_guarded: bool) -> Verdict {
        let verdict = |address: IpAddr| {
            self.first(|set| {
                let matches = set.for_address(address).filter_map(|(net, entry)| {
                    let counts = |index: &usize| {
                        !is_guarded || address::is_single(net) || set.rules()[*index].action == Action::Deny
                    };
                    entry.first(Some(to.port())).filter(counts)
                });
                matches.min()
            })
        };
        let outer = verdict(to.ip());
        let inner = address::embedded(to.ip()).map(verdict).filter(|inner| inner.is_denied_by_rule());
        inner.filter(|inner| outer.allows && inner.tier <= outer.tier || *inner < outer).unwrap_or(outer)
    }

    /// For a verdict that denies.
    fn reason(&self, verdict: Verdict) -> Reason {
        let Some(set) = self.sets().get(verdict.tier).copied() else {
            return Reason::new(Source::DefaultAction, "deny");
        };
        let (is_own, rule) = (verdict.tier == SANDBOX, &set.rules()[verdict.index]);
        let mut reason =
            Reason::new(if is_own { Source::Policy } else { Source::DenyAlways }, rule.to_string());
        (reason.index, reason.line) = (is_own.then_some(verdict.index), set.line(verdict.index));
        reason
    }
}
