//! Replays each target's seeds, which include every input that has ever made it fail.

use std::fs;
use std::panic::catch_unwind;
use std::path::Path;

use ringway_fuzz::{TARGETS, run};

#[test]
fn every_seed_and_finding_passes() {
    let mut failed = Vec::new();
    for (target, _) in TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target);
        let seeds = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
        assert!(!seeds.is_empty(), "{target} has no seeds");
        for path in seeds {
            let seed = fs::read(&path).unwrap();
            // Each is also tried cut short, at a few places.
            let mut lengths = (0..=seed.len()).rev().step_by(1 + seed.len() / 16);
            if let Some(length) =
                lengths.find(|&length| catch_unwind(|| run(target, &seed[..length])).is_err())
            {
                failed.push(format!("the first {length} bytes of {}", path.display()));
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}
