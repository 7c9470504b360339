//! Runs the cells, interleaved so that a change in the machine's speed touches all lanes alike.

use std::net::SocketAddr;
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;

use crate::deadline::{Stall, check_interrupt};
use crate::lanes::{self, Arena, Lane, LaneKind, Role, Traffic};
use crate::table::figure;
use crate::workloads::{Load, Run, Sample, Workload};

/// The one lane of a run against a deployment that is not the suite's own.
pub const REMOTE: LaneKind = LaneKind {
    name: "target",
    role: Role::Subject,
    arena: Arena::Host,
    carries: &[Traffic::Stream, Traffic::Tcp, Traffic::Http, Traffic::Tls],
    needs: || Ok(()),
    ..lanes::ALL[0]
};

struct Remote(SocketAddr);

impl Lane for Remote {
    fn address(&self) -> SocketAddr {
        self.0
    }

    fn relay_processes(&self) -> Vec<u32> {
        Vec::new()
    }
}

pub struct Plan {
    pub lanes: Vec<&'static LaneKind>,
    pub workloads: Vec<&'static Workload>,
    pub load: Load,
    /// Where [`REMOTE`] leads.
    pub remote: Option<SocketAddr>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// A program or file that the lane needs is not there.
    Missing,
    Stall,
    Error,
}

impl Fault {
    fn of(error: &anyhow::Error) -> Self {
        if error.is::<Stall>() { Self::Stall } else { Self::Error }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Missing => "MISSING",
            Self::Stall => "STALLED",
            Self::Error => "FAILED",
        }
    }
}

pub struct Cell {
    pub workload: &'static Workload,
    pub lane: &'static LaneKind,
    /// One for each round that the cell ran in.
    pub samples: Vec<Sample>,
    /// Why the cell was given up.
    pub failure: Option<(Fault, String)>,
    /// How long it took last time.
    seconds: Option<f64>,
}

/// Whether the two make a cell.
pub fn is_cell(workload: &Workload, lane: &LaneKind) -> bool {
    lane.carries.contains(&workload.traffic)
        && match workload.run {
            Run::Interleaved(_) => true,
            Run::Alone { .. } => lane.role == Role::Subject && lane.arena == Arena::Host,
        }
}

impl Cell {
    fn is_interleaved(&self) -> bool {
        matches!(self.workload.run, Run::Interleaved(_))
    }

    /// Keeps the outcome of a measurement, and returns a line about it.
    fn note(&mut self, outcome: Result<Vec<Sample>>) -> String {
        match outcome {
            Ok(samples) => {
                let figures = self.workload.metrics.iter().zip(&samples[0]).filter_map(|(metric, &value)| {
                    Some(format!("{} {} {}", metric.name, figure(value?), metric.unit))
                });
                let line = figures.collect::<Vec<_>>().join(", ");
                self.samples.extend(samples);
                line
            }
            Err(error) => {
                let (fault, reason) = self.failure.insert((Fault::of(&error), format!("{error:#}")));
                format!("{}: {reason}", fault.word())
            }
        }
    }

    fn seconds_left(&self, load: &Load) -> f64 {
        match self.workload.run {
            _ if self.failure.is_some() => 0.0,
            Run::Alone { seconds, .. } if self.samples.is_empty() => seconds(load),
            Run::Alone { .. } => 0.0,
            Run::Interleaved(_) => {
                let each = self.seconds.unwrap_or(1.25 * load.duration.as_secs_f64() + 0.1);
                each * f64::from(load.rounds - self.samples.len() as u32)
            }
        }
    }
}

struct Runner<'a> {
    plan: &'a Plan,
    cells: Vec<Cell>,
    running: Vec<(&'static str, Box<dyn Lane>)>,
}

impl Runner<'_> {
    /// Starts a lane if it has work left. If that fails, so does the work.
    fn start(&mut self, kind: &'static LaneKind) -> Result<()> {
        let plan = self.plan;
        let mut cells: Vec<_> = self.cells.iter_mut().filter(|cell| cell.lane.name == kind.name).collect();
        cells.retain(|cell| cell.is_interleaved() && cell.seconds_left(&plan.load) > 0.0);
        if cells.is_empty() {
            return Ok(());
        }
        let started =
            (kind.needs)().map_err(|error| (Fault::Missing, error)).and_then(|()| match plan.remote {
                Some(address) => Ok(Box::new(Remote(address)) as Box<dyn Lane>),
                None => (kind.start)(&plan.load.binaries).map_err(|error| (Fault::of(&error), error)),
            });
        check_interrupt()?;
        match started {
            Ok(lane) => {
                eprintln!(
                    "lane {} is at {}, relay processes {:?}",
                    kind.name,
                    lane.address(),
                    lane.relay_processes()
                );
                lane.set_resting(true);
                self.running.push((kind.name, lane));
            }
            Err((fault, error)) => {
                let reason = format!("starting the lane: {error:#}");
                eprintln!("lane {}: {}: {reason}", kind.name, fault.word());
                cells.into_iter().for_each(|cell| cell.failure = Some((fault, reason.clone())));
            }
        }
        Ok(())
    }

    fn measure(&mut self, index: usize, stage: &str) -> Result<()> {
        let (cell, load, started) = (&mut self.cells[index], &self.plan.load, Instant::now());
        let (workload, kind) = (cell.workload, cell.lane);
        let lane = self.running.iter().find(|(name, _)| *name == kind.name);
        let outcome = match (workload.run, lane) {
            (Run::Alone { run, .. }, _) => run(load),
            (Run::Interleaved(run), Some((_, lane))) => {
                lane.set_resting(false);
                let outcome = run(lane.as_ref(), load);
                lane.set_resting(true);
                outcome.map(|sample| vec![sample])
            }
            (Run::Interleaved(_), None) => return Ok(()),
        };
        check_interrupt()?;
        cell.seconds = Some(started.elapsed().as_secs_f64());
        let (line, has_failed) = (cell.note(outcome), cell.failure.is_some());
        let left = self.cells.iter().map(|cell| cell.seconds_left(load)).sum::<f64>().ceil() as u64;
        eprintln!(
            "[{stage}, {}:{:02} left] {} on {}: {line}",
            left / 60,
            left % 60,
            workload.name,
            kind.name
        );
        if has_failed {
            // A relay that is stuck must neither spoil its other cells nor take CPU from other lanes.
            self.running.retain(|(name, _)| *name != kind.name);
            self.start(kind)?;
        }
        Ok(())
    }

    fn due(&self, workload: &Workload) -> Vec<usize> {
        let is_due = |cell: &Cell| cell.workload.name == workload.name && cell.failure.is_none();
        (0..self.cells.len()).filter(|&index| is_due(&self.cells[index])).collect()
    }
}

/// Returns the cells, workload by workload.
pub fn run(plan: &Plan) -> Result<Vec<Cell>> {
    let cells = plan.workloads.iter().flat_map(|&workload| {
        let lanes = plan.lanes.iter().filter(|lane| is_cell(workload, lane));
        lanes.map(move |&lane| Cell { workload, lane, samples: Vec::new(), failure: None, seconds: None })
    });
    let mut runner = Runner { plan, cells: cells.collect(), running: Vec::new() };
    plan.lanes.iter().try_for_each(|kind| runner.start(kind))?;
    let (interleaved, alone): (Vec<&Workload>, _) =
        plan.workloads.iter().partition(|workload| matches!(workload.run, Run::Interleaved(_)));
    for round in 1..=plan.load.rounds {
        let stage = format!("{round}/{}", plan.load.rounds);
        for workload in &interleaved {
            let mut due = runner.due(workload);
            // Each round begins with another lane.
            let first = (round as usize - 1) % due.len().max(1);
            due.rotate_left(first);
            due.into_iter().try_for_each(|index| runner.measure(index, &stage))?;
        }
    }
    // Their processes would share pages with those whose memory is measured.
    runner.running.clear();
    for workload in alone {
        runner.due(workload).into_iter().try_for_each(|index| runner.measure(index, "alone"))?;
    }
    Ok(runner.cells)
}
