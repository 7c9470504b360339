//! Ringway's benchmark suite: every workload through every lane, interleaved in one run.
//!
//! A *lane* is one way from the client to the app, a *workload* is what is sent along it, and a
//! *cell* is one workload on one lane. `docs/performance.md` describes the method.

mod app;
mod daemon;
mod deadline;
mod lanes;
mod metric;
mod os;
mod process;
mod protocol;
mod report;
mod suite;
mod table;
mod web;
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{Parser, Subcommand};

/// Measures Ringway beside direct loopback and two HAProxy or nginx joined by a Unix socket.
///
/// The exit status is 1 if a cell stalled or delivered wrong bytes. A missed target is only reported.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    /// The ringway binary [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    ringway: Option<PathBuf>,
    /// Lanes to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(lanes::ALL.iter().map(|lane| lane.name)))]
    lanes: Vec<String>,
    /// Workloads to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(workloads::ALL.iter().map(|workload| workload.name)))]
    workloads: Vec<String>,
    /// How often each cell is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long one measurement lasts
    #[arg(long, default_value = "0.8", value_parser = parse_seconds)]
    seconds: Duration,
    /// Stay in this machine's network, where the peers' sockets get its default congestion control
    #[arg(long)]
    host_network: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Subcommand)]
enum Role {
    /// The server at the far end of every lane
    #[command(hide = true)]
    App { port: u16 },
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    anyhow::ensure!((0.01..=3600.0).contains(&seconds), "must be from 0.01 to 3600");
    Ok(Duration::from_secs_f64(seconds))
}

fn run(arguments: Arguments) -> Result<ExitCode> {
    os::raise_descriptor_limit().context("raising the descriptor limit")?;
    if let Some(Role::App { port }) = arguments.role {
        match app::serve(port)? {}
    }
    if !arguments.host_network {
        os::enter_own_network().context("making a network namespace (--host-network does without)")?;
    }
    deadline::catch_interrupts()?;

    let own_binary = std::env::current_exe().context("finding this program's own binary")?;
    let ringway = arguments.ringway.unwrap_or_else(|| own_binary.with_file_name("ringway"));
    let chosen = |names: &[String], name: &str| names.is_empty() || names.iter().any(|each| each == name);
    let workloads: Vec<_> =
        workloads::ALL.iter().filter(|each| chosen(&arguments.workloads, each.name)).collect();
    let mut lanes: Vec<_> = lanes::ALL.iter().filter(|lane| chosen(&arguments.lanes, lane.name)).collect();
    lanes.retain(|lane| workloads.iter().any(|workload| lane.carries.contains(&workload.traffic)));
    anyhow::ensure!(!lanes.is_empty(), "none of these lanes carries any of these workloads");
    let plan = suite::Plan {
        binaries: lanes::Binaries::new(own_binary, ringway)?,
        lanes,
        workloads,
        rounds: arguments.rounds,
        duration: arguments.seconds,
    };
    let start = os::MachineTime::read()?;
    let grid = suite::run(&plan)?;
    let report = report::Report::new(&plan, &grid, os::MachineTime::read()?.stolen_percent_since(&start));
    if arguments.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{}", table::render(&report));
    }
    Ok(if report.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn main() -> ExitCode {
    run(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("ringway-perf: {error:#}");
        ExitCode::FAILURE
    })
}
