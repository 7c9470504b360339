//! Turns samples into medians, ratios and verdicts. This is also the shape of the JSON output.

use std::net::SocketAddr;

use serde::Serialize;

use crate::lanes::{self, Arena, Role};
use crate::metric::{Better, Metric, Spread, Target};
use crate::suite::{Cell, Fault, Plan};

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
    pub rate: u32,
    pub connections: usize,
    pub scale: f64,
    /// The address of `--target` or `--url`.
    pub remote: Option<SocketAddr>,
    pub rows: Vec<Row>,
    pub failures: Vec<Failure>,
}

#[derive(Serialize)]
pub struct Failure {
    pub workload: &'static str,
    pub arena: Arena,
    pub lane: &'static str,
    pub kind: Fault,
    pub reason: String,
    pub fails_the_run: bool,
}

#[derive(Serialize)]
pub struct Row {
    pub workload: &'static str,
    pub arena: Arena,
    #[serde(flatten)]
    pub metric: Metric,
    pub lanes: Vec<Figures>,
    /// With the two-hop peer that has the best median.
    pub comparison: Option<Comparison>,
    /// With each single relay.
    pub one_hop: Vec<Comparison>,
    /// Peers that were chosen and have no figures. One of them might have been the best.
    pub absent_peers: Vec<&'static str>,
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

/// Ringway's figure divided by a peer's, round by round.
#[derive(Serialize)]
pub struct Comparison {
    pub peer: &'static str,
    pub ratio: Spread,
}

impl Report {
    pub fn new(plan: &Plan, cells: &[Cell], stolen_percent: f64) -> Self {
        let has_targets = plan.remote.is_none() && plan.load.binaries.baseline.is_none();
        let mut rows = Vec::new();
        for arena in [Arena::Host, Arena::Guest] {
            let cells: Vec<_> = cells.iter().filter(|cell| cell.lane.arena == arena).collect();
            for cells in cells.chunk_by(|a, b| a.workload.name == b.workload.name) {
                let workload = cells[0].workload;
                let absent =
                    cells.iter().filter(|cell| cell.lane.role == Role::Peer && cell.failure.is_some());
                for (index, metric) in workload.metrics.iter().enumerate() {
                    let target = if arena == Arena::Guest { metric.guest_target } else { metric.target };
                    let metric = Metric { target: target.filter(|_| has_targets), ..*metric };
                    let lanes = cells.iter().filter_map(|cell| Figures::new(cell, index)).collect();
                    let absent_peers = absent.clone().map(|cell| cell.lane.name).collect();
                    rows.push(Row { absent_peers, ..Row::new(workload.name, arena, metric, lanes) });
                }
            }
        }
        rows.retain(|row| !row.lanes.is_empty());
        Self {
            kernel: rustix::system::uname().release().to_string_lossy().into_owned(),
            cpus: std::thread::available_parallelism().map_or(1, usize::from),
            congestion_control: std::fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")
                .map_or_else(|_| "unknown".into(), |name| name.trim().into()),
            stolen_percent,
            rounds: plan.load.rounds,
            seconds: plan.load.duration.as_secs_f64(),
            rate: plan.load.rate,
            connections: plan.load.connections,
            scale: plan.load.scale,
            remote: plan.remote,
            rows,
            failures: cells.iter().filter_map(Failure::new).collect(),
        }
    }

    /// Whether nothing was measured, or something failed that is no peer.
    pub fn has_failed(&self) -> bool {
        self.rows.is_empty() || self.failures.iter().any(|failure| failure.fails_the_run)
    }

    /// The rows of each workload in each arena.
    pub fn sections(&self) -> impl Iterator<Item = &[Row]> {
        self.rows.chunk_by(|a, b| (a.workload, a.arena) == (b.workload, b.arena))
    }

    /// The failures of the lanes that would have been in `row`.
    pub fn failures_beside(&self, row: &Row) -> impl Iterator<Item = &Failure> {
        self.failures.iter().filter(|it| (it.workload, it.arena) == (row.workload, row.arena))
    }
}

impl Failure {
    fn new(cell: &Cell) -> Option<Self> {
        let (kind, reason) = cell.failure.clone()?;
        let lane = cell.lane;
        // With no relay, the fault is the suite's own.
        let is_ours = lane.role == Role::Subject || lane.name == lanes::ALL[0].name;
        let fails_the_run = is_ours && (kind != Fault::Missing || lane.arena == Arena::Host);
        Some(Self {
            workload: cell.workload.name,
            arena: lane.arena,
            lane: lane.name,
            kind,
            reason,
            fails_the_run,
        })
    }
}

impl Figures {
    /// A cell that failed in any round has no figures.
    fn new(cell: &Cell, metric_index: usize) -> Option<Self> {
        let samples = cell.samples.iter().filter_map(|sample| *sample.get(metric_index)?);
        let samples: Vec<f64> = samples.collect();
        let spread = Spread::of(&samples).filter(|_| cell.failure.is_none())?;
        Some(Self { lane: cell.lane.name, role: cell.lane.role, spread, samples })
    }
}

impl Row {
    fn new(workload: &'static str, arena: Arena, metric: Metric, lanes: Vec<Figures>) -> Self {
        let with_role = |role| lanes.iter().filter(move |figures| figures.role == role);
        let subject = with_role(Role::Subject).next();
        let by_median = |a: &&Figures, b: &&Figures| a.spread.median.total_cmp(&b.spread.median);
        let best_peer = match metric.better {
            Better::Lower => with_role(Role::Peer).min_by(by_median),
            Better::Higher => with_role(Role::Peer).max_by(by_median),
        };
        let compare = |peer: &Figures| {
            let ratios = subject?.samples.iter().zip(&peer.samples).map(|(ours, theirs)| ours / theirs);
            let ratios: Vec<_> = ratios.filter(|ratio| ratio.is_finite()).collect();
            Some(Comparison { peer: peer.lane, ratio: Spread::of(&ratios)? })
        };
        let comparison = best_peer.and_then(compare);
        let one_hop = with_role(Role::OneHop).filter_map(compare).collect();
        let met = metric.target.and_then(|target| match target {
            Target::Ratio(bound) => Some(bound.admits(comparison.as_ref()?.ratio.median)),
            Target::Value(bound) => Some(bound.admits(subject?.spread.median)),
        });
        Self { workload, arena, metric, lanes, comparison, one_hop, absent_peers: Vec::new(), met }
    }

    pub fn subject(&self) -> Option<&Figures> {
        self.lanes.iter().find(|figures| figures.role == Role::Subject)
    }

    /// The workload's name, marked if it ran in a virtual machine.
    pub fn section(&self) -> String {
        match self.arena {
            Arena::Host => self.workload.to_owned(),
            Arena::Guest => format!("guest {}", self.workload),
        }
    }

    pub fn title(&self) -> String {
        format!("{} {}", self.section(), self.metric.name)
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
            ("single", Role::OneHop, [5.0, 5.0, 5.0]),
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
        let row = Row::new("work", Arena::Host, TIME, lanes());
        let comparison = row.comparison.unwrap();
        assert_eq!(comparison.peer, "low");
        assert_eq!(comparison.ratio, Spread { median: 0.5, minimum: 0.25, maximum: 0.75 });
        assert_eq!(row.met, Some(true));
        assert_eq!(
            Vec::from_iter(row.one_hop.iter().map(|it| (it.peer, it.ratio.median))),
            [("single", 4.0)]
        );
    }

    #[test]
    fn a_rate_is_judged_by_the_fastest_peer_and_not_at_all_without_one() {
        const RATE: Metric = Metric::higher("rate", "1/s").aiming_for(Target::Ratio(Bound::AtLeast(0.4)));
        let row = Row::new("work", Arena::Host, RATE, lanes());
        assert_eq!((row.comparison.unwrap().peer, row.met), ("high", Some(false)));

        let alone = lanes().into_iter().filter(|figures| figures.role != Role::Peer).collect();
        assert_eq!(Row::new("work", Arena::Host, RATE, alone).met, None);
    }
}
