//! Small GETs through a lane that routes by `Host`.

use std::time::Duration;

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::crowd::Crowd;
use crate::client::http2::{Http2, STREAMS};
use crate::client::pool::{Pace, Pool};
use crate::client::site::Site;
use crate::deadline::pause;
use crate::lanes::{Lane, Traffic};
use crate::metric::{CPU, RATE, at_least, at_most};
use crate::web::{self, HOST};

/// Each keep-alive connection has one request in flight.
pub const HTTP1: Workload = Workload {
    name: "http",
    traffic: Traffic::Http,
    metrics: &[RATE.aiming_for(at_least(1.8)), CPU.aiming_for(at_most(0.45))],
    run: Run::Interleaved(http1),
};

/// As many requests are in flight, ten on each TLS connection.
pub const HTTP2: Workload = Workload {
    name: "http2",
    traffic: Traffic::Tls,
    metrics: &[RATE.aiming_for(at_least(1.2)), CPU.aiming_for(at_most(0.8))],
    run: Run::Interleaved(http2),
};

fn http1(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let mut crowd = Crowd::visit(lane.http_address(), load.connections, &[HOST])?;
    let sample = Relay::Of(lane).serving(&mut crowd, load.warm_up(), load.duration)?;
    crowd.close()?;
    // A pool that expired later would be closed during another lane's measurement.
    web::hang_up(lane.http_address())?;
    pause(load.warm_up())?;
    Ok(sample)
}

fn http2(lane: &dyn Lane, load: &Load) -> Result<Sample> {
    let mut site = Site::app(lane.tls_address(), &load.binaries.certificate)?;
    let mut pool = Pool::<Http2>::new(&site, load.connections.div_ceil(STREAMS))?;
    // The handshakes could use up the whole warm-up.
    pool.drive(Pace::Closed, Duration::ZERO)?;
    pool.drive(Pace::Closed, load.warm_up())?;
    let (latencies, usage) = Relay::Of(lane).during(|| pool.drive(Pace::Closed, load.duration))?;
    drop(pool);
    site.path = Some(web::HANG_UP.into());
    Pool::<Http2>::new(&site, 1)?.ask_once()?;
    pause(load.warm_up())?;
    Ok(usage.rate_and_cpu(latencies.count()))
}
