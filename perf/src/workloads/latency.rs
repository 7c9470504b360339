//! Small echoes on one connection.

use std::time::Instant;

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::Latencies;
use crate::client::probe::Probe;
use crate::deadline::Deadline;
use crate::lanes::{Lane, Traffic};
use crate::metric::{CPU, P50, P99, P999, RATE, at_least, at_most};
use crate::protocol::{Service, exchange, finish_empty};

/// Each is sent when the last has been answered.
pub const ROUND_TRIP: Workload = Workload {
    name: "round-trip",
    traffic: Traffic::Stream,
    metrics: &[
        P50.aiming_for(at_most(0.6)),
        P99.aiming_for(at_most(1.0)),
        P999,
        RATE.in_a_guest(at_least(1.2)),
        CPU.aiming_for(at_most(1.0)).in_a_guest(at_most(0.5)),
    ],
    run: Run::Interleaved(round_trip),
};

/// Each is sent on schedule, and timed from when it was due.
pub const FIXED_RATE: Workload = Workload {
    name: "fixed-rate",
    traffic: Traffic::Tcp,
    metrics: &[P50, P99, P999, CPU],
    run: Run::Interleaved(fixed_rate),
};

fn round_trip(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let stream = Service::Echo.connect(lane.address())?;
    let mut serial = 0;
    let mut repeat = |duration| {
        let (mut latencies, deadline) = (Latencies::new(), Deadline::after(duration));
        while latencies.count() == 0 || deadline.is_ahead()? {
            serial += 1;
            let sent = Instant::now();
            exchange(&stream, serial)?;
            latencies.record(sent.elapsed());
        }
        Ok(latencies)
    };
    repeat(load.warm_up())?;
    let (latencies, usage) = Relay::Of(lane).during(|| repeat(load.duration))?;
    finish_empty(&stream)?;
    Ok([latencies.percentiles(), usage.rate_and_cpu(latencies.count())].concat())
}

fn fixed_rate(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let probe = Probe::connect(lane.address())?;
    probe.run(load.rate, load.warm_up(), &mut [])?;
    let (latencies, usage) = Relay::Of(lane).during(|| probe.run(load.rate, load.duration, &mut []))?;
    probe.close()?;
    Ok([latencies.percentiles(), vec![usage.cpu_microseconds_per(latencies.count() as f64)]].concat())
}
