//! A sandbox's egress, with a resolver for it to ask.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hickory_proto::op::Message;
use hickory_proto::rr::RecordType;
use ringway_egress::{
    Action, Authority, Config, Denial, Egress, Error, Framing, Pass, Policy, Protocol, Rule,
};

use crate::guest::{Guest, query};
use crate::upstream::Upstream;

pub const OWN_PORT: u16 = 7700;

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// From words as `--allow` takes them. One behind a `!` denies.
pub fn policy(words: &str) -> Policy {
    let rules =
        words.split_whitespace().filter(|word| *word != "*").map(|word| match word.strip_prefix('!') {
            Some(word) => Rule::from_word(Action::Deny, word).unwrap(),
            None => Rule::from_word(Action::Allow, word).unwrap(),
        });
    let allows = words.split_whitespace().any(|word| word == "*");
    Policy::new(if allows { Action::Allow } else { Action::Deny }, rules.collect()).unwrap()
}

pub fn authority(upstream: SocketAddr, rules_dir: Option<&Path>) -> Result<Arc<Authority>, Error> {
    let rules_dir = rules_dir.map(Path::to_owned);
    Authority::start(Config { dns: Some(upstream), rules_dir, is_own_port: |port| port == OWN_PORT })
}

pub struct Bench {
    pub authority: Arc<Authority>,
    pub egress: Arc<Egress>,
    denials: Arc<Mutex<Vec<Denial>>>,
}

impl Bench {
    pub fn new(upstream: &Upstream, words: &str) -> Self {
        Self::under(authority(upstream.address, None).unwrap(), words)
    }

    pub fn under(authority: Arc<Authority>, words: &str) -> Self {
        let denials = Arc::new(Mutex::new(Vec::new()));
        let seen = denials.clone();
        let egress = authority.egress(policy(words), move |denial| seen.lock().unwrap().push(denial));
        Self { authority, egress, denials }
    }

    pub fn guest(&self, framing: Framing) -> Guest {
        Guest::open(&self.egress, framing).expect("room for a stream")
    }

    pub fn resolve(&self, name: &str) -> Message {
        self.guest(Framing::Capsules).ask(&query(name, RecordType::A))
    }

    pub fn admit(&self, to: &str) -> Option<Pass> {
        self.egress.admit(Protocol::Tcp, to.parse().unwrap())
    }

    /// Those since the last call.
    pub fn denials(&self) -> Vec<Denial> {
        std::mem::take(&mut self.denials.lock().unwrap())
    }

    pub fn told(&self) -> Vec<String> {
        self.denials().iter().map(Denial::to_string).collect()
    }
}
