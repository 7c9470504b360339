//! What is sent along a lane. To add a workload, write its file and list it in [`ALL`].

mod bulk;
mod connections;
mod crowd;
mod http;
mod idle;
mod round_trip;
mod start;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::lanes::{Lane, Traffic};
use crate::metric::Metric;
use crate::os;

pub const ALL: &[Workload] = &[
    round_trip::WORKLOAD,
    bulk::UPLOAD,
    bulk::DOWNLOAD,
    connections::WORKLOAD,
    http::WORKLOAD,
    start::WORKLOAD,
    idle::WORKLOAD,
];

/// One figure for each of the workload's metrics, in their order; `None` where the lane has no such thing.
pub type Sample = Vec<Option<f64>>;

pub struct Workload {
    pub name: &'static str,
    pub traffic: Traffic,
    pub schedule: Schedule,
    pub metrics: &'static [Metric],
    pub run: fn(&dyn Lane, Duration) -> Result<Sample>,
}

#[derive(PartialEq)]
pub enum Schedule {
    /// In every round, on every lane that carries its traffic.
    Interleaved,
    /// In the last round, on Ringway alone.
    Once,
}

/// The unmeasured lead-in that lets windows, buffers and the scheduler settle.
fn warm_up(duration: Duration) -> Duration {
    (duration / 8).min(Duration::from_millis(500))
}

/// Measures wall time, and the CPU time of some processes.
struct Meter {
    processes: Vec<u32>,
    cpu_before: Duration,
    started: Instant,
}

struct Usage {
    seconds: f64,
    /// `None` when there was no process to measure.
    cpu_seconds: Option<f64>,
}

impl Meter {
    fn start(processes: Vec<u32>) -> Result<Self> {
        Ok(Self { cpu_before: cpu_time(&processes)?, processes, started: Instant::now() })
    }

    fn stop(self) -> Result<Usage> {
        let seconds = self.started.elapsed().as_secs_f64();
        let cpu = cpu_time(&self.processes)?.saturating_sub(self.cpu_before);
        Ok(Usage { seconds, cpu_seconds: (!self.processes.is_empty()).then_some(cpu.as_secs_f64()) })
    }
}

impl Usage {
    fn cpu_microseconds_per(&self, units: f64) -> Option<f64> {
        self.cpu_seconds.map(|seconds| seconds * 1e6 / units)
    }
}

fn cpu_time(processes: &[u32]) -> Result<Duration> {
    processes.iter().map(|&pid| os::cpu_time(pid).with_context(|| format!("relay process {pid}"))).sum()
}
