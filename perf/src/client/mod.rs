//! The load generator's parts. All of them run on the one thread, and check every answer.

pub mod churn;
pub mod crowd;
pub mod flood;
pub mod http1;
pub mod http2;
mod metronome;
pub mod pool;
pub mod probe;
pub mod site;
mod wire;

use std::time::Duration;

use hdrhistogram::Histogram;

/// The times that requests took, to three digits.
pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Self {
        let an_hour = Duration::from_secs(3600).as_nanos() as u64;
        Self(Histogram::new_with_max(an_hour, 3).expect("the bounds are valid"))
    }

    pub fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_nanos() as u64);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn microseconds(&self, quantile: f64) -> Option<f64> {
        Some(self.0.value_at_quantile(quantile) as f64 / 1e3)
    }

    /// The p50, the p99 and the p99.9, in µs.
    pub fn percentiles(&self) -> Vec<Option<f64>> {
        [0.5, 0.99, 0.999].map(|quantile| self.microseconds(quantile)).into()
    }
}
