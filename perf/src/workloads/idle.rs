//! The CPU that Ringway uses while it holds a sandbox, a forward and one silent connection.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Meter, Sample, Schedule, Workload};
use crate::deadline::pause;
use crate::lanes::{Lane, Traffic};
use crate::metric::{Bound, Metric, Target};
use crate::protocol::{Service, exchange, finish_empty};

pub const WORKLOAD: Workload = Workload {
    name: "idle",
    traffic: Traffic::Tcp,
    schedule: Schedule::Once,
    metrics: &[
        Metric::lower("daemon CPU", "µs/s").aiming_for(Target::Value(Bound::AtMost(0.0))),
        Metric::lower("daemon and agent CPU", "µs/s"),
    ],
    run,
};

/// Slow timers show only over a longer time than the other workloads need.
const DURATION_FACTOR: u32 = 5;

fn run(lane: &dyn Lane, duration: Duration) -> Result<Sample> {
    let daemon = lane.daemon().context("the lane has no daemon")?;
    let stream = Service::Echo.connect(lane.address())?;
    exchange(&stream, 0)?;
    pause(duration)?;
    let meters = [Meter::start(vec![daemon.id()])?, Meter::start(lane.relay_processes())?];
    pause(duration * DURATION_FACTOR)?;
    let usages = meters.into_iter().map(Meter::stop).collect::<Result<Vec<_>>>()?;
    exchange(&stream, 1)?;
    finish_empty(&stream)?;
    Ok(usages.iter().map(|usage| usage.cpu_microseconds_per(usage.seconds)).collect())
}
