//! A sandbox that does what the test tells it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use ringway_egress::{Action, Policy, Rule};
use serde_json::{Value, json};

use crate::support::{Client, Daemon, Sandbox, dial, python, wait_for_within};
use crate::world::World;

/// What an emulated guest may need on a busy machine.
pub const SLOW: Duration = Duration::from_secs(200);

const PORT: u16 = 7000;

/// What `reach` says when `connect()` itself fails.
pub const REFUSED: &str = "ECONNREFUSED";

/// From words as `--allow` takes them. One behind a `!` denies.
pub fn policy(words: &str) -> Value {
    let rules =
        words.split_whitespace().filter(|word| *word != "*").map(|word| match word.strip_prefix('!') {
            Some(word) => Rule::from_word(Action::Deny, word).unwrap(),
            None => Rule::from_word(Action::Allow, word).unwrap(),
        });
    let allows = words.split_whitespace().any(|word| word == "*");
    json!(Policy::new(if allows { Action::Allow } else { Action::Deny }, rules.collect()).unwrap())
}

pub struct Guest {
    pub sandbox: Sandbox,
    api: Client,
    orders: BufReader<TcpStream>,
}

impl Guest {
    pub fn start(world: &World, daemon: &Daemon, words: &str) -> Self {
        Self::with(world, daemon, json!({ "network_policy": policy(words) }))
    }

    pub fn with(world: &World, daemon: &Daemon, mut fields: Value) -> Self {
        fields["command"] = json!(python(include_str!("programs/guest.py")));
        fields["workdir"] = json!(world.path("work"));
        let sandbox = daemon.create(fields);
        wait_for_within(SLOW, "the guest listens", || {
            assert_ne!(sandbox.record()["state"], "exited", "the command ended:\n{}", sandbox.logs());
            sandbox.ports().contains(&PORT).then_some(())
        });
        let orders = dial(sandbox.forward(PORT));
        orders.set_read_timeout(Some(SLOW)).unwrap();
        Self { sandbox, api: daemon.api.clone(), orders: BufReader::new(orders) }
    }

    /// After a restart of the daemon.
    pub fn reconnect(&mut self) {
        self.sandbox.wait_for_state("running");
        let forward = self.sandbox.record()["forwards"][0]["host"].as_str().unwrap().parse().unwrap();
        self.orders = BufReader::new(dial(forward));
    }

    /// The value of an expression in `programs/guest.py`.
    #[track_caller]
    pub fn eval(&mut self, expression: &str) -> Value {
        writeln!(self.orders.get_mut(), "{expression}").unwrap();
        let mut line = String::new();
        let _ = self.orders.read_line(&mut line);
        serde_json::from_str(&line)
            .unwrap_or_else(|_| panic!("{expression} failed:\n{}", self.sandbox.logs()))
    }

    /// Each of these expressions must have its value.
    #[track_caller]
    pub fn expect(&mut self, cases: &[(&str, &str)]) {
        for (expression, expected) in cases {
            let value = self.eval(expression);
            assert_eq!(
                value.as_str().map_or_else(|| value.to_string(), Into::into),
                *expected,
                "{expression}"
            );
        }
    }

    #[track_caller]
    pub fn change(&self, method: &str, body: Value) {
        self.api
            .call(method, &format!("{}/policy", self.sandbox.path), body.to_string().as_bytes())
            .json(200);
    }
}
