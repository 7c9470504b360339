//! Small echoes on many connections.

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::churn;
use crate::client::crowd::{Crowd, Echo};
use crate::lanes::{Lane, Traffic};
use crate::metric::{CPU, RATE, at_least, at_most};

/// Each connection has one request in flight.
pub const LASTING: Workload = Workload {
    name: "connections",
    traffic: Traffic::Tcp,
    metrics: &[RATE.aiming_for(at_least(1.5)), CPU.aiming_for(at_most(0.45))],
    run: Run::Interleaved(lasting),
};

/// Each request has a connection of its own.
pub const NEW: Workload = Workload {
    name: "new-connections",
    traffic: Traffic::Tcp,
    metrics: &[RATE.aiming_for(at_least(1.3)), CPU.aiming_for(at_most(0.65))],
    run: Run::Interleaved(new),
};

/// Enough to keep every hop busy, and too few to fill a listener's backlog.
const NEW_AT_ONCE: usize = 32;

fn lasting(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let mut crowd = Crowd::connect(lane.address(), load.connections, |_| Echo::default())?;
    let sample = Relay::Of(lane).serving(&mut crowd, load.warm_up(), load.duration)?;
    crowd.close()?;
    Ok(sample)
}

fn new(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let drive = |duration| churn::drive(lane.address(), NEW_AT_ONCE.min(load.connections), duration);
    drive(load.warm_up())?;
    let (requests, usage) = Relay::Of(lane).during(|| drive(load.duration))?;
    Ok(usage.rate_and_cpu(requests))
}
