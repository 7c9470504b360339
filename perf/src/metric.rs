//! What a workload measures, and what Ringway aims for.

use std::fmt;

use serde::Serialize;

/// One row of the report.
#[derive(Clone, Copy, Serialize)]
pub struct Metric {
    #[serde(rename = "metric")]
    pub name: &'static str,
    pub unit: &'static str,
    pub better: Better,
    pub target: Option<Target>,
    /// What takes the place of `target` in a virtual machine.
    #[serde(skip)]
    pub guest_target: Option<Target>,
}

impl Metric {
    pub const fn lower(name: &'static str, unit: &'static str) -> Self {
        Self { name, unit, better: Better::Lower, target: None, guest_target: None }
    }

    pub const fn higher(name: &'static str, unit: &'static str) -> Self {
        Self { name, unit, better: Better::Higher, target: None, guest_target: None }
    }

    pub const fn aiming_for(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    pub const fn in_a_guest(self, target: Target) -> Self {
        Self { guest_target: Some(target), ..self }
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Better {
    Lower,
    Higher,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// A bound on Ringway's figure divided by the best peer's.
    Ratio(Bound),
    /// A bound on Ringway's figure itself.
    Value(Bound),
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    Below(f64),
    AtMost(f64),
    AtLeast(f64),
}

impl fmt::Display for Bound {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Below(limit) => write!(formatter, "< {limit}"),
            Self::AtMost(limit) => write!(formatter, "≤ {limit}"),
            Self::AtLeast(limit) => write!(formatter, "≥ {limit}"),
        }
    }
}

impl Bound {
    pub fn limit(self) -> f64 {
        let (Self::Below(limit) | Self::AtMost(limit) | Self::AtLeast(limit)) = self;
        limit
    }

    pub fn admits(self, value: f64) -> bool {
        match self {
            Self::Below(limit) => value < limit,
            Self::AtMost(limit) => value <= limit,
            Self::AtLeast(limit) => value >= limit,
        }
    }
}

/// The middle and the extremes of repeated measurements.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub minimum: f64,
    pub maximum: f64,
}

impl Spread {
    pub fn of(values: &[f64]) -> Option<Self> {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let (&minimum, &maximum) = sorted.first().zip(sorted.last())?;
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Self { median, minimum, maximum })
    }
}

// The figures that several workloads share.
pub const P50: Metric = Metric::lower("p50", "µs");
pub const P99: Metric = Metric::lower("p99", "µs");
pub const P999: Metric = Metric::lower("p99.9", "µs");
pub const RATE: Metric = Metric::higher("rate", "requests/s");
pub const CPU: Metric = Metric::lower("relay CPU", "µs/request");

/// At least so many times the best peer's figure.
pub const fn at_least(ratio: f64) -> Target {
    Target::Ratio(Bound::AtLeast(ratio))
}

/// At most so many times the best peer's figure.
pub const fn at_most(ratio: f64) -> Target {
    Target::Ratio(Bound::AtMost(ratio))
}
