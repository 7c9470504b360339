//! What is sent along a lane. To add a workload, write its file and list it in [`ALL`].

mod bulk;
mod connections;
mod cores;
mod fairness;
mod http;
mod idle;
mod latency;
mod scale;
mod start;
pub mod url;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::client::crowd::{Crowd, Dialogue};
use crate::client::site::Site;
use crate::lanes::{Binaries, Lane, Traffic};
use crate::metric::Metric;
use crate::os;

pub const ALL: &[Workload] = &[
    latency::ROUND_TRIP,
    latency::FIXED_RATE,
    bulk::UPLOAD,
    bulk::DOWNLOAD,
    connections::LASTING,
    connections::NEW,
    http::HTTP1,
    http::HTTP2,
    fairness::SAME_SANDBOX,
    fairness::NEIGHBOUR,
    start::WORKLOAD,
    idle::ONE,
    idle::MANY,
    scale::CONNECTIONS,
    scale::SANDBOXES,
    cores::WORKLOAD,
];

/// One figure for each of the workload's metrics, in their order; `None` where the lane has no such thing.
pub type Sample = Vec<Option<f64>>;

pub struct Workload {
    pub name: &'static str,
    pub traffic: Traffic,
    pub metrics: &'static [Metric],
    pub run: Run,
}

#[derive(Clone, Copy)]
pub enum Run {
    /// In every round, on every lane that carries its traffic.
    Interleaved(fn(&dyn Lane, &Load) -> Result<Sample>),
    /// After the rounds, on fresh daemons of its own. `seconds` is a guess at how long that takes.
    Alone { run: fn(&Load) -> Result<Vec<Sample>>, seconds: fn(&Load) -> f64 },
}

impl Workload {
    /// Whether it needs nothing but a TCP address with the app behind it.
    pub fn suits_any_address(&self) -> bool {
        matches!((self.run, self.traffic), (Run::Interleaved(_), Traffic::Stream | Traffic::Tcp))
            && self.name != fairness::NEIGHBOUR.name
    }
}

/// What the command line says about the work.
pub struct Load {
    pub binaries: Binaries,
    pub rounds: u32,
    /// Of one measurement.
    pub duration: Duration,
    /// Requests a second, where the rate is fixed.
    pub rate: u32,
    pub connections: usize,
    /// Multiplies the counts of the scale workloads.
    pub scale: f64,
    /// The server that `--url` names.
    pub site: Option<Site>,
}

impl Load {
    /// The unmeasured lead-in that lets windows, buffers and the scheduler settle.
    fn warm_up(&self) -> Duration {
        (self.duration / 8).min(Duration::from_millis(500))
    }

    fn scaled(&self, count: usize) -> usize {
        (count as f64 * self.scale).ceil() as usize
    }

    /// How long one measurement in each round takes, with its warm-up.
    fn seconds_of_rounds(&self) -> f64 {
        ((self.duration + self.warm_up()) * self.rounds).as_secs_f64()
    }
}

/// Whose CPU time is measured.
#[derive(Clone, Copy)]
enum Relay<'a> {
    Of(&'a dyn Lane),
    Processes(&'a [u32]),
}

struct Usage {
    seconds: f64,
    /// `None` when there was no process to measure.
    cpu_seconds: Option<f64>,
}

impl Relay<'_> {
    fn cpu_time(self) -> Result<Option<Duration>> {
        let of_process = |&pid| os::cpu_time(pid).with_context(|| format!("relay process {pid}"));
        match self {
            Self::Of(lane) => lane.relay_cpu(),
            Self::Processes(processes) => processes.iter().map(of_process).sum::<Result<_>>().map(Some),
        }
    }

    /// Measures the wall time of `work`, and the relay's CPU time meanwhile.
    fn during<T>(self, work: impl FnOnce() -> Result<T>) -> Result<(T, Usage)> {
        let (before, started) = (self.cpu_time()?, Instant::now());
        let outcome = work()?;
        let seconds = started.elapsed().as_secs_f64();
        let cpu = self.cpu_time()?.zip(before).map(|(after, before)| after.saturating_sub(before));
        Ok((outcome, Usage { seconds, cpu_seconds: cpu.map(|cpu| cpu.as_secs_f64()) }))
    }

    /// Warms the crowd up, and returns its rate and the relay's CPU for each request.
    fn serving(
        self,
        crowd: &mut Crowd<impl Dialogue>,
        warm_up: Duration,
        duration: Duration,
    ) -> Result<Sample> {
        crowd.drive(warm_up)?;
        let (requests, usage) = self.during(|| crowd.drive(duration))?;
        Ok(usage.rate_and_cpu(requests))
    }
}

impl Usage {
    fn cpu_microseconds_per(&self, units: f64) -> Option<f64> {
        self.cpu_seconds.map(|seconds| seconds * 1e6 / units)
    }

    fn rate_and_cpu(&self, requests: u64) -> Sample {
        vec![Some(requests as f64 / self.seconds), self.cpu_microseconds_per(requests as f64)]
    }
}
