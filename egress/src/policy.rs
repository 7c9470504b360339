//! A sandbox's own rules, and the ways to change them. A change that fails leaves them as they were.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::limits::MAX_RULES;
use crate::list;
use crate::rule::{Action, Rule};
use crate::rule_set::RuleSet;
use crate::target::Target;

/// The default denies everything. A clone is cheap.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Policy {
    pub(crate) default_action: Action,
    pub(crate) set: Arc<RuleSet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    DenyAll,
    AllowAll,
    Enforcing,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "a policy, with defaultAction and egress")]
struct Written {
    default_action: Option<Action>,
    egress: Option<Vec<Rule>>,
}

impl TryFrom<Written> for Policy {
    type Error = Error;

    fn try_from(written: Written) -> Result<Self, Error> {
        Self::new(written.default_action.unwrap_or_default(), written.egress.unwrap_or_default())
    }
}

impl From<Policy> for Written {
    fn from(policy: Policy) -> Self {
        Self { default_action: Some(policy.default_action), egress: Some(policy.rules().to_vec()) }
    }
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        (self.default_action, self.rules()) == (other.default_action, other.rules())
    }
}

impl Eq for Policy {}

impl Policy {
    pub fn new(default_action: Action, rules: Vec<Rule>) -> Result<Self, Error> {
        has_room_for(rules.len())?;
        Ok(Self { default_action, set: Arc::new(rules.into_iter().collect()) })
    }

    pub fn rules(&self) -> &[Rule] {
        self.set.rules()
    }

    pub fn mode(&self) -> Mode {
        match (self.default_action, self.rules()) {
            (Action::Deny, []) => Mode::DenyAll,
            (Action::Allow, []) => Mode::AllowAll,
            _ => Mode::Enforcing,
        }
    }

    /// Puts `rules` first, in place of all that had their targets. Of two for the same target and ports, the first
    /// is kept.
    pub fn patch(&mut self, rules: Vec<Rule>) -> Result<(), Error> {
        let targets: HashSet<_> = rules.iter().map(|rule| &rule.target).collect();
        let mut seen = HashSet::new();
        let new = rules.iter().filter(|rule| seen.insert((&rule.target, &rule.ports)));
        let old = self.rules().iter().filter(|rule| !targets.contains(&rule.target));
        *self = Self::new(self.default_action, new.chain(old).cloned().collect())?;
        Ok(())
    }

    /// Drops every rule for these targets. One that has no rule is no error.
    pub fn remove(&mut self, targets: &[impl AsRef<str>]) -> Result<(), Error> {
        let targets = targets.iter().map(|target| Target::parse(target.as_ref().trim()));
        let targets = targets.collect::<Result<HashSet<_>, _>>()?;
        let kept = self.rules().iter().filter(|rule| !targets.contains(&rule.target));
        self.set = Arc::new(kept.cloned().collect());
        Ok(())
    }

    /// Adds the word of one `--allow`, after the rules that there are.
    pub fn allow(&mut self, word: &str) -> Result<(), Error> {
        if word.trim() == "*" {
            self.default_action = Action::Allow;
        } else {
            let rule = Rule::from_word(Action::Allow, word)?;
            has_room_for(self.rules().len() + 1)?;
            Arc::make_mut(&mut self.set).push(rule, None);
        }
        Ok(())
    }

    /// Adds a file that has one such word a line.
    pub fn allow_file(&mut self, path: &Path) -> Result<(), Error> {
        let mut policy = self.clone();
        list::read(path, File::open(path), |word, _| policy.allow(word))?;
        *self = policy;
        Ok(())
    }
}

fn has_room_for(rules: usize) -> Result<(), Error> {
    if rules > MAX_RULES {
        let cause = format!("a policy has at most {MAX_RULES} rules, and this one would have {rules}");
        return Err(Error::new(cause, "Join some with *.suffix or a CIDR range."));
    }
    Ok(())
}
