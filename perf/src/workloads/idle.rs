//! What Ringway uses while it holds a sandbox, a forward and silent connections.

use std::time::Duration;

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::crowd::{Crowd, Echo};
use crate::daemon::Daemon;
use crate::deadline::pause;
use crate::lanes::Traffic;
use crate::metric::{Bound, Metric, Target};
use crate::os;

const NONE: Target = Target::Value(Bound::AtMost(0.0));
const DAEMON_CPU: Metric = Metric::lower("daemon CPU", "µs/s").aiming_for(NONE);
const ALL_CPU: Metric = Metric::lower("daemon and agent CPU", "µs/s");
const MEMORY: Metric =
    Metric::lower("memory", "KiB/connection").aiming_for(Target::Value(Bound::AtMost(1.0)));

pub const ONE: Workload = Workload {
    name: "idle",
    traffic: Traffic::Tcp,
    metrics: &[DAEMON_CPU, ALL_CPU],
    run: Run::Alone { run: |load| Ok(vec![hold(1, load)?.split_off(1)]), seconds: idle_seconds },
};

pub const MANY: Workload = Workload {
    name: "open-connections",
    traffic: Traffic::Tcp,
    metrics: &[MEMORY, DAEMON_CPU, ALL_CPU.aiming_for(NONE)],
    run: Run::Alone {
        run: |load| Ok(vec![hold(load.scaled(CONNECTIONS), load)?]),
        seconds: |load| idle_seconds(load) + 5.0 * load.scale,
    },
};

const CONNECTIONS: usize = 15_000;
/// Slow timers show only over a longer time than the other workloads need.
const DURATION_FACTOR: u32 = 5;

/// A new agent looks for ports for four seconds.
fn settling(load: &Load) -> Duration {
    Duration::from_secs(5).mul_f64(load.scale)
}

fn idle_seconds(load: &Load) -> f64 {
    (settling(load) + load.duration * DURATION_FACTOR).as_secs_f64()
}

/// Returns the memory for each connection, the daemon's CPU, and the CPU of daemon and agent.
fn hold(connections: usize, load: &Load) -> Result<Sample> {
    os::need_descriptors(connections)?;
    let daemon = Daemon::start(&load.binaries)?;
    let address = daemon.start_app("idle")?;
    let processes = daemon.relay_processes()?;
    let before = os::proportional_memory(&processes)?;
    let mut crowd = Crowd::connect(address, connections, |_| Echo::default())?;
    pause(settling(load))?;
    let rest = || pause(load.duration * DURATION_FACTOR);
    let (((), alone), together) =
        Relay::Processes(&processes).during(|| Relay::Processes(&[daemon.id()]).during(rest))?;
    let memory = (os::proportional_memory(&processes)? - before).max(0.0) / connections as f64;
    // Every connection must still work.
    crowd.drive(Duration::ZERO)?;
    crowd.close()?;
    Ok(vec![
        Some(memory),
        alone.cpu_microseconds_per(alone.seconds),
        together.cpu_microseconds_per(together.seconds),
    ])
}
