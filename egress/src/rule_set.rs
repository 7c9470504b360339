//! An ordered list of rules, indexed so that finding the first match does not depend on how many there are.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::name::Name;
use crate::rule::{Action, Rule};
use crate::target::Target;

/// The rules of one target, as their indices.
#[derive(Clone, Debug, Default)]
pub struct Entry {
    all_ports: Option<usize>,
    /// Only those that come before `all_ports`.
    by_port: HashMap<u16, usize>,
}

impl Entry {
    /// No port stands for one that no rule names.
    pub fn first(&self, port: Option<u16>) -> Option<usize> {
        port.and_then(|port| self.by_port.get(&port).copied()).or(self.all_ports)
    }
}

#[derive(Clone, Debug, Default)]
pub struct RuleSet {
    rules: Vec<Rule>,
    /// Of each rule, if they come from a file.
    lines: Vec<usize>,
    names: HashMap<String, Entry>,
    below: HashMap<String, Entry>,
    nets: HashMap<IpNet, Entry>,
    prefix_lengths: BTreeSet<u8>,
    denies_names: bool,
}

impl RuleSet {
    pub fn push(&mut self, rule: Rule, line: Option<usize>) {
        let entry = match &rule.target {
            Target::Name(name) => self.names.entry(name.as_str().into()).or_default(),
            Target::Below(name) => self.below.entry(name.as_str().into()).or_default(),
            Target::Net(net) => {
                self.prefix_lengths.insert(net.prefix_len());
                self.nets.entry(*net).or_default()
            }
        };
        let index = self.rules.len();
        match &rule.ports {
            _ if entry.all_ports.is_some() => {}
            None => entry.all_ports = Some(index),
            Some(ports) => ports.iter().for_each(|port| _ = entry.by_port.entry(*port).or_insert(index)),
        }
        self.denies_names |= rule.action == Action::Deny && !matches!(rule.target, Target::Net(_));
        self.rules.push(rule);
        self.lines.extend(line);
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn line(&self, index: usize) -> Option<usize> {
        self.lines.get(index).copied()
    }

    pub fn denies_names(&self) -> bool {
        self.denies_names
    }

    pub fn for_name<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = &'a Entry> {
        let wildcards = name.parents().filter_map(|parent| self.below.get(parent));
        self.names.get(name.as_str()).into_iter().chain(wildcards)
    }

    pub fn for_address(&self, address: IpAddr) -> impl Iterator<Item = (IpNet, &Entry)> {
        let nets = self.prefix_lengths.iter().filter_map(move |length| IpNet::new(address, *length).ok());
        nets.filter_map(|net| Some((net, self.nets.get(&net.trunc())?)))
    }

    /// The ports that some rule for this name allows by number.
    pub fn allowed_ports<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = u16> {
        let named = self.for_name(name).flat_map(|entry| &entry.by_port);
        named.filter(|(_, index)| self.rules[**index].action == Action::Allow).map(|(port, _)| *port)
    }
}

impl FromIterator<Rule> for RuleSet {
    fn from_iter<T: IntoIterator<Item = Rule>>(rules: T) -> Self {
        let mut set = Self::default();
        rules.into_iter().for_each(|rule| set.push(rule, None));
        set
    }
}
