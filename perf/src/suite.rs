//! Runs the cells, interleaved so that a change in the machine's speed touches all lanes alike.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::deadline::check_interrupt;
use crate::lanes::{Binaries, Lane, LaneKind, Role};
use crate::table::figure;
use crate::workloads::{Sample, Schedule, Workload};

pub struct Plan {
    pub binaries: Binaries,
    pub lanes: Vec<&'static LaneKind>,
    pub workloads: Vec<&'static Workload>,
    pub rounds: u32,
    pub duration: Duration,
}

pub struct Cell {
    pub workload: &'static Workload,
    pub lane: &'static LaneKind,
    /// One for each round that the cell ran in.
    pub samples: Vec<Sample>,
    /// Why the cell was given up.
    pub failure: Option<String>,
}

impl Cell {
    fn is_due(&self, is_last_round: bool) -> bool {
        self.failure.is_none()
            && self.lane.carries.contains(&self.workload.traffic)
            && match self.workload.schedule {
                Schedule::Interleaved => true,
                Schedule::Once => is_last_round && self.lane.role == Role::Subject,
            }
    }

    /// Measures once, and returns a line of progress.
    fn measure(&mut self, lane: &dyn Lane, duration: Duration) -> String {
        lane.set_resting(false);
        let outcome = (self.workload.run)(lane, duration);
        lane.set_resting(true);
        match outcome {
            Ok(sample) => {
                let figures = self.workload.metrics.iter().zip(&sample).filter_map(|(metric, &value)| {
                    Some(format!("{} {} {}", metric.name, figure(value?), metric.unit))
                });
                let line = figures.collect::<Vec<_>>().join(", ");
                self.samples.push(sample);
                line
            }
            Err(error) => format!("FAILED: {}", self.failure.insert(format!("{error:#}"))),
        }
    }
}

/// Returns the cells of each workload, in the plan's order.
pub fn run(plan: &Plan) -> Result<Vec<Vec<Cell>>> {
    let mut lanes = Vec::new();
    for kind in &plan.lanes {
        let lane = (kind.start)(&plan.binaries).with_context(|| format!("starting lane {}", kind.name))?;
        eprintln!(
            "lane {} is at {}, relay processes {:?}",
            kind.name,
            lane.address(),
            lane.relay_processes()
        );
        lane.set_resting(true);
        lanes.push(lane);
    }
    let cells_of = |&workload| {
        plan.lanes.iter().map(|&lane| Cell { workload, lane, samples: Vec::new(), failure: None }).collect()
    };
    let mut grid: Vec<Vec<Cell>> = plan.workloads.iter().map(cells_of).collect();
    for round in 1..=plan.rounds {
        for cells in &mut grid {
            let mut due: Vec<_> = cells.iter_mut().zip(&lanes).collect();
            due.retain(|(cell, _)| cell.is_due(round == plan.rounds));
            // Each round begins with another lane.
            let first = (round as usize - 1) % due.len().max(1);
            due.rotate_left(first);
            for (cell, lane) in due {
                let line = cell.measure(lane.as_ref(), plan.duration);
                check_interrupt()?;
                eprintln!("[{round}/{}] {} on {}: {line}", plan.rounds, cell.workload.name, cell.lane.name);
            }
        }
    }
    Ok(grid)
}
