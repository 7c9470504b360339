//! How long `POST /v1/sandboxes` takes to answer for a `process` sandbox.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Sample, Schedule, Workload};
use crate::deadline::check_interrupt;
use crate::lanes::{Lane, Traffic};
use crate::metric::{Bound, Metric, Spread, Target};

pub const WORKLOAD: Workload = Workload {
    name: "start",
    traffic: Traffic::Tcp,
    schedule: Schedule::Once,
    metrics: &[
        Metric::lower("median", "ms").aiming_for(Target::Value(Bound::Below(50.0))),
        Metric::lower("worst", "ms"),
    ],
    run,
};

const SANDBOXES: usize = 20;

fn run(lane: &dyn Lane, _: Duration) -> Result<Sample> {
    let daemon = lane.daemon().context("the lane has no sandboxes")?;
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
    Ok(vec![spread.map(|spread| spread.median), spread.map(|spread| spread.maximum)])
}
