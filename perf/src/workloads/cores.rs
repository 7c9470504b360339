//! How two cores share the work of several sandboxes behind one gateway.

use anyhow::Result;

use super::{Load, Run, Sample, Workload};
use crate::client::crowd::Crowd;
use crate::daemon::Daemon;
use crate::lanes::Traffic;
use crate::metric::{Bound, Metric, Target};
use crate::os;

pub const WORKLOAD: Workload = Workload {
    name: "cores",
    traffic: Traffic::Http,
    metrics: &[
        Metric::lower("core 0", "%"),
        Metric::lower("core 1", "%"),
        Metric::lower("busier core", "%").aiming_for(Target::Value(Bound::AtMost(60.0))),
    ],
    run: Run::Alone { run, seconds: |load| load.seconds_of_rounds() + 0.5 },
};

const SANDBOXES: usize = 8;

fn run(load: &Load) -> Result<Vec<Sample>> {
    let daemon = Daemon::with_cores(&load.binaries, 2)?;
    let hosts = daemon.start_sites(SANDBOXES)?;
    let mut crowd = Crowd::visit(daemon.gateway(), load.connections.next_multiple_of(SANDBOXES), &hosts)?;
    let time_of = |core: usize| os::thread_time(daemon.id(), &format!("ringway-core{core}"));
    let round = |_| {
        crowd.drive(load.warm_up())?;
        let before = [time_of(0)?, time_of(1)?];
        crowd.drive(load.duration)?;
        let used = [time_of(0)? - before[0], time_of(1)? - before[1]];
        let [first, second] = used.map(|time| 100.0 * time.div_duration_f64(used[0] + used[1]));
        Ok(vec![Some(first), Some(second), Some(first.max(second))])
    };
    let samples = (0..load.rounds).map(round).collect::<Result<_>>()?;
    crowd.close()?;
    Ok(samples)
}
