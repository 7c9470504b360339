//! Small echoes at a fixed rate, beside two uploads and two downloads that go as fast as they can.

use std::net::SocketAddr;

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::flood::Flood;
use crate::client::probe::Probe;
use crate::lanes::{Lane, Traffic};
use crate::metric::{Metric, P50, P99, at_most};

/// A slow relay is fair more easily, so the bulk's rate is shown too.
const METRICS: &[Metric] = &[P50, P99.aiming_for(at_most(1.0)), Metric::higher("bulk rate", "MiB/s")];

pub const SAME_SANDBOX: Workload = Workload {
    name: "fairness",
    traffic: Traffic::Tcp,
    metrics: METRICS,
    run: Run::Interleaved(|lane, load| measure(lane, lane.address(), load)),
};

/// The bulk goes to another sandbox on the same core. A peer has only the one way.
pub const NEIGHBOUR: Workload = Workload {
    name: "fairness-neighbour",
    traffic: Traffic::Tcp,
    metrics: METRICS,
    run: Run::Interleaved(beside_a_neighbour),
};

const SMALL_REQUESTS_PER_SECOND: u32 = 2000;
const SANDBOX: &str = "neighbour";

fn beside_a_neighbour(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let Some(daemon) = lane.daemon() else { return measure(lane, lane.address(), load) };
    let sample = measure(lane, daemon.start_app(SANDBOX)?, load)?;
    daemon.delete_sandbox(SANDBOX)?;
    Ok(sample)
}

fn measure(lane: &dyn Lane, bulk: SocketAddr, load: &Load) -> Result<Sample> {
    let probe = Probe::connect(lane.address())?;
    let mut floods =
        [Flood::upload(bulk)?, Flood::download(bulk)?, Flood::upload(bulk)?, Flood::download(bulk)?];
    let moved = |floods: &[Flood]| floods.iter().map(Flood::moved_bytes).sum::<u64>();
    probe.run(SMALL_REQUESTS_PER_SECOND, load.warm_up(), &mut floods)?;
    let before = moved(&floods);
    let (latencies, usage) =
        Relay::Of(lane).during(|| probe.run(SMALL_REQUESTS_PER_SECOND, load.duration, &mut floods))?;
    let mebibytes = (moved(&floods) - before) as f64 / f64::from(1 << 20);
    floods.into_iter().try_for_each(Flood::close)?;
    probe.close()?;
    Ok(vec![latencies.microseconds(0.5), latencies.microseconds(0.99), Some(mebibytes / usage.seconds)])
}
