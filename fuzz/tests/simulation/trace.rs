//! What a run did: a digest of every step, and counts.

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

/// Microseconds of simulated time.
pub type Time = u64;

static IS_SHOWN: LazyLock<bool> = LazyLock::new(|| std::env::var_os("SIMULATION_TRACE").is_some());

#[derive(Default)]
pub struct Trace {
    hasher: DefaultHasher,
    pub tally: BTreeMap<&'static str, u64>,
}

impl Trace {
    pub fn note(&mut self, now: Time, what: Arguments<'_>) {
        let line = format!("{now:>9} {what}");
        line.hash(&mut self.hasher);
        if *IS_SHOWN {
            // The test harness would keep what `eprintln!` gives it on the heap, which is being measured.
            let _ = std::io::Write::write_all(&mut std::io::stderr(), (line + "\n").as_bytes());
        }
    }

    pub fn count(&mut self, what: &'static str, count: u64) {
        *self.tally.entry(what).or_default() += count;
    }

    pub fn digest(&self) -> u64 {
        self.hasher.finish()
    }
}
