//! The bodies of the fuzz targets. Each takes any bytes, and panics if the product breaks an invariant.
//!
//! `scripts/fuzz` runs them under libFuzzer, and `tests/seeds.rs` replays `seeds/`. See `docs/fuzzing.md`.

mod descriptors;
mod frames;
pub mod heap;
mod hello;
mod http1;
mod input;
mod packets;
mod rigs;
mod routes;
mod rules;
mod strict;

// The vsock rig looks for these at its crate's root.
use rigs::{GUEST, HOST, rings};

use input::Input;

type Body = fn(Input<'_>);

pub const TARGETS: [(&str, Body); 7] = [
    ("descriptors", descriptors::check),
    ("frames", frames::check),
    ("hello", hello::check),
    ("http1", http1::check),
    ("packets", packets::check),
    ("routes", routes::check),
    ("rules", rules::check),
];

/// What a run may allocate at once, with its own copies and logs: this much, and so much for each byte of input.
/// A parser that believes a length which the peer has only announced goes far beyond it.
const BASE_HEAP_BYTES: usize = 4 << 20;
const HEAP_PER_INPUT_BYTE: usize = 256;

pub fn run(target: &str, input: &[u8]) {
    let (_, body) = TARGETS.iter().find(|(name, _)| *name == target).expect("there is no such target");
    let peak = heap::peak_during(|| body(Input(input)));
    assert!(peak <= BASE_HEAP_BYTES + HEAP_PER_INPUT_BYTE * input.len(), "{peak} bytes were held at once");
}
