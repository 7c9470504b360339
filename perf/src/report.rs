//! Turns samples into medians, ratios and verdicts. This is also the shape of the JSON output.

use serde::Serialize;

use crate::lanes::Role;
use crate::metric::{Better, Metric, Spread, Target};
use crate::suite::{Cell, Plan};

#[derive(Serialize)]
pub struct Report {
    pub kernel: String,
    pub cpus: usize,
    /// The default of the network that the suite ran in.
    pub congestion_control: String,
    /// Of all CPU time during the run, if the machine is virtual.
    pub stolen_percent: f64,
    pub rounds: u32,
    pub seconds: f64,
    pub rows: Vec<Row>,
    pub failures: Vec<Failure>,
}

#[derive(Serialize)]
pub struct Failure {
    pub workload: &'static str,
    pub lane: &'static str,
    pub reason: String,
}

#[derive(Serialize)]
pub struct Row {
    pub workload: &'static str,
    #[serde(flatten)]
    pub metric: &'static Metric,
    pub lanes: Vec<Figures>,
    pub comparison: Option<Comparison>,
    /// `None` without a target, or without the lanes that it speaks of.
    pub met: Option<bool>,
}

#[derive(Serialize)]
pub struct Figures {
    pub lane: &'static str,
    pub role: Role,
    #[serde(flatten)]
    pub spread: Spread,
    pub samples: Vec<f64>,
}

/// Ringway's figure divided by that of the peer with the best median, round by round.
#[derive(Serialize)]
pub struct Comparison {
    pub peer: &'static str,
    pub ratio: Spread,
}

impl Report {
    pub fn new(plan: &Plan, grid: &[Vec<Cell>], stolen_percent: f64) -> Self {
        let mut rows = Vec::new();
        for (workload, cells) in plan.workloads.iter().zip(grid) {
            for (index, metric) in workload.metrics.iter().enumerate() {
                let lanes = cells.iter().filter_map(|cell| Figures::new(cell, index)).collect();
                rows.push(Row::new(workload.name, metric, lanes));
            }
        }
        rows.retain(|row| !row.lanes.is_empty());
        let failures = grid.iter().flatten().filter_map(|cell| {
            Some(Failure {
                workload: cell.workload.name,
                lane: cell.lane.name,
                reason: cell.failure.clone()?,
            })
        });
        Self {
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            cpus: std::thread::available_parallelism().map_or(1, usize::from),
            congestion_control: std::fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")
                .map_or_else(|_| "unknown".into(), |name| name.trim().into()),
            stolen_percent,
            rounds: plan.rounds,
            seconds: plan.duration.as_secs_f64(),
            rows,
            failures: failures.collect(),
        }
    }
}

impl Figures {
    /// A cell that failed in any round has no figures.
    fn new(cell: &Cell, metric_index: usize) -> Option<Self> {
        let samples: Vec<f64> = cell.samples.iter().filter_map(|sample| sample[metric_index]).collect();
        let spread = Spread::of(&samples).filter(|_| cell.failure.is_none())?;
        Some(Self { lane: cell.lane.name, role: cell.lane.role, spread, samples })
    }
}

impl Row {
    fn new(workload: &'static str, metric: &'static Metric, lanes: Vec<Figures>) -> Self {
        let subject = lanes.iter().find(|figures| figures.role == Role::Subject);
        let peers = lanes.iter().filter(|figures| figures.role == Role::Peer);
        let by_median = |a: &&Figures, b: &&Figures| a.spread.median.total_cmp(&b.spread.median);
        let best_peer = match metric.better {
            Better::Lower => peers.min_by(by_median),
            Better::Higher => peers.max_by(by_median),
        };
        let comparison = subject.zip(best_peer).and_then(|(subject, peer)| {
            let ratios = subject.samples.iter().zip(&peer.samples).map(|(ours, theirs)| ours / theirs);
            Some(Comparison { peer: peer.lane, ratio: Spread::of(&ratios.collect::<Vec<_>>())? })
        });
        let met = metric.target.and_then(|target| match target {
            Target::Ratio(bound) => Some(bound.admits(comparison.as_ref()?.ratio.median)),
            Target::Value(bound) => Some(bound.admits(subject?.spread.median)),
        });
        Self { workload, metric, lanes, comparison, met }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metric::Bound;

    fn lanes() -> Vec<Figures> {
        [
            ("direct", Role::Reference, [1.0, 1.0, 1.0]),
            ("ringway", Role::Subject, [10.0, 30.0, 20.0]),
            ("low", Role::Peer, [20.0, 40.0, 80.0]),
            ("high", Role::Peer, [100.0, 100.0, 100.0]),
        ]
        .map(|(lane, role, samples)| {
            let spread = Spread::of(&samples).unwrap();
            Figures { lane, role, spread, samples: samples.to_vec() }
        })
        .into()
    }

    #[test]
    fn ratios_pair_the_rounds_of_ringway_and_the_best_peer() {
        const TIME: Metric = Metric::lower("time", "s").aiming_for(Target::Ratio(Bound::AtMost(0.5)));
        let row = Row::new("work", &TIME, lanes());
        let comparison = row.comparison.unwrap();
        assert_eq!(comparison.peer, "low");
        assert_eq!(comparison.ratio, Spread { median: 0.5, minimum: 0.25, maximum: 0.75 });
        assert_eq!(row.met, Some(true));
    }

    #[test]
    fn a_rate_is_judged_by_the_fastest_peer_and_not_at_all_without_one() {
        const RATE: Metric = Metric::higher("rate", "1/s").aiming_for(Target::Ratio(Bound::AtLeast(0.4)));
        let row = Row::new("work", &RATE, lanes());
        assert_eq!((row.comparison.unwrap().peer, row.met), ("high", Some(false)));

        let alone = lanes().into_iter().filter(|figures| figures.role != Role::Peer).collect();
        assert_eq!(Row::new("work", &RATE, alone).met, None);
    }
}
