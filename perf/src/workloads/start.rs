//! How long `POST /v1/sandboxes` takes to answer for a `process` sandbox.

use std::time::Instant;

use anyhow::Result;

use super::{Load, Run, Sample, Workload};
use crate::daemon::Daemon;
use crate::deadline::check_interrupt;
use crate::lanes::Traffic;
use crate::metric::{Bound, Metric, Spread, Target};

pub const WORKLOAD: Workload = Workload {
    name: "start",
    traffic: Traffic::Tcp,
    metrics: &[
        Metric::lower("median", "ms").aiming_for(Target::Value(Bound::Below(50.0))),
        Metric::lower("worst", "ms"),
    ],
    run: Run::Alone { run, seconds: |_| 0.5 },
};

const SANDBOXES: usize = 20;

fn run(load: &Load) -> Result<Vec<Sample>> {
    let daemon = Daemon::start(&load.binaries)?;
    let mut milliseconds = Vec::new();
    for number in 0..SANDBOXES {
        check_interrupt()?;
        let id = format!("start-{number}");
        let asked = Instant::now();
        daemon.create_sandbox(&id)?;
        milliseconds.push(asked.elapsed().as_secs_f64() * 1e3);
        daemon.delete_sandbox(&id)?;
    }
    let spread = Spread::of(&milliseconds);
    Ok(vec![vec![spread.map(|spread| spread.median), spread.map(|spread| spread.maximum)]])
}
