//! Small requests on one connection, each sent when the last has been answered.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;

use super::{Meter, Sample, Schedule, Workload, warm_up};
use crate::deadline::{Deadline, STALL};
use crate::lanes::{Lane, Traffic};
use crate::metric::{Bound, Metric, Target};
use crate::protocol::{Service, exchange, finish_empty};

pub const WORKLOAD: Workload = Workload {
    name: "round-trip",
    traffic: Traffic::Tcp,
    schedule: Schedule::Interleaved,
    metrics: &[
        Metric::lower("p50", "µs").aiming_for(Target::Ratio(Bound::Below(1.0))),
        Metric::lower("p99", "µs"),
        Metric::lower("relay CPU", "µs/request"),
    ],
    run,
};

fn run(lane: &dyn Lane, duration: Duration) -> Result<Sample> {
    let stream = Service::Echo.connect(lane.address())?;
    let mut serial = 0;
    let mut repeat = |duration, nanoseconds: &mut Histogram<u64>| {
        let deadline = Deadline::after(duration);
        nanoseconds.reset();
        while nanoseconds.is_empty() || deadline.is_ahead()? {
            serial += 1;
            let sent = Instant::now();
            exchange(&stream, serial)?;
            nanoseconds.saturating_record(sent.elapsed().as_nanos() as u64);
        }
        anyhow::Ok(())
    };
    let mut nanoseconds = Histogram::new_with_max(STALL.as_nanos() as u64, 3)?;
    repeat(warm_up(duration), &mut nanoseconds)?;
    let meter = Meter::start(lane.relay_processes())?;
    repeat(duration, &mut nanoseconds)?;
    let usage = meter.stop()?;
    finish_empty(&stream)?;

    let microseconds = |quantile| Some(nanoseconds.value_at_quantile(quantile) as f64 / 1e3);
    Ok(vec![microseconds(0.5), microseconds(0.99), usage.cpu_microseconds_per(nanoseconds.len() as f64)])
}
