//! A proxy's relay, its device and an agent's relay and driver on one thread, with a simulated clock and random
//! faults. A seed decides everything. See `docs/fuzzing.md`.

mod checks;
#[allow(dead_code)]
#[path = "../../../vhost-vsock-backend/tests/device/driver.rs"]
mod driver;
mod engine;
mod faults;
mod machine;
mod side;
mod stream;
mod trace;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

use trace::Trace;
use world::World;

const DEFAULT_SEEDS: Range<u64> = 0..40;

/// `SIMULATION_SEEDS` is one seed, or a range such as `100..5000`.
fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("SIMULATION_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("SIMULATION_SEEDS is neither N nor N..M");
    let seeds = text
        .split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to));
    assert!(!seeds.is_empty(), "SIMULATION_SEEDS is an empty range");
    Some(seeds)
}

fn run(seed: u64) -> Trace {
    catch_unwind(|| World::run(seed)).unwrap_or_else(|_| {
        panic!("seed {seed} has failed. SIMULATION_SEEDS={seed} replays it, and SIMULATION_TRACE=1 shows each step")
    })
}

#[test]
fn the_invariants_hold_under_random_faults() {
    let mut total = Trace::default();
    for seed in chosen_seeds().unwrap_or(DEFAULT_SEEDS) {
        run(seed).tally.into_iter().for_each(|(what, count)| total.count(what, count));
    }
    println!("{:#?}", total.tally);
    if chosen_seeds().is_none() {
        let outcomes =
            ["whole directions", "cut directions", "aborts", "roll-overs", "spilled bytes", "broken queues"];
        for what in faults::KINDS.map(|(name, _)| name).into_iter().chain(outcomes) {
            assert!(total.tally.get(what).is_some_and(|&count| count > 0), "the seeds have no {what}");
        }
    }
}

#[test]
fn a_seed_gives_the_same_trace_every_time() {
    let seeds = Vec::from_iter(chosen_seeds().unwrap_or(DEFAULT_SEEDS).take(6));
    let [first, second] =
        [(); 2].map(|()| Vec::from_iter(seeds.iter().map(|&seed| (seed, run(seed).digest()))));
    assert_eq!(first, second);
    assert!(first.windows(2).all(|pair| pair[0].1 != pair[1].1), "the trace does not depend on the seed");
}
