//! GETs to the server that `--url` names. Each workload has the name of its like among the lanes.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::http1::Http1;
use crate::client::http2::{Http2, STREAMS};
use crate::client::pool::{Conversation, Pace, Pool};
use crate::lanes::{Lane, Traffic};
use crate::metric::{P50, P99, P999, RATE};

pub const ALL: &[Workload] = &[
    workload("round-trip", Traffic::Http, |lane, load| measure::<Http1>(lane, load, 1, Pace::Closed)),
    workload("fixed-rate", Traffic::Http, |lane, load| {
        measure::<Http1>(lane, load, load.connections, Pace::Fixed(load.rate))
    }),
    workload("http", Traffic::Http, |lane, load| {
        measure::<Http1>(lane, load, load.connections, Pace::Closed)
    }),
    workload("http2", Traffic::Tls, |lane, load| {
        measure::<Http2>(lane, load, load.connections.div_ceil(STREAMS), Pace::Closed)
    }),
];

const fn workload(
    name: &'static str,
    traffic: Traffic,
    run: fn(&dyn Lane, &Load) -> Result<Sample>,
) -> Workload {
    Workload { name, traffic, metrics: &[P50, P99, P999, RATE], run: Run::Interleaved(run) }
}

fn measure<C: Conversation>(lane: &dyn Lane, load: &Load, connections: usize, pace: Pace) -> Result<Sample> {
    let mut pool = Pool::<C>::new(load.site.as_ref().context("there is no --url")?, connections)?;
    pool.drive(pace, Duration::ZERO)?;
    pool.drive(pace, load.warm_up())?;
    let (latencies, usage) = Relay::Of(lane).during(|| pool.drive(pace, load.duration))?;
    // A schedule's last request is due one interval before its end.
    let seconds = usage.seconds.max(load.duration.as_secs_f64());
    Ok([latencies.percentiles(), vec![Some(latencies.count() as f64 / seconds)]].concat())
}
