//! Ringway's benchmark suite: every workload through every lane, interleaved in one run.
//!
//! A *lane* is one way from the client to the app, a *workload* is what is sent along it, and a
//! *cell* is one workload on one lane. `docs/benchmark.md` describes the method.

mod app;
mod arguments;
mod buffer;
mod charts;
mod client;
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

use std::fs;
use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::arguments::{Arguments, Command};

fn run(arguments: &Arguments) -> Result<ExitCode> {
    os::raise_descriptor_limit().context("raising the descriptor limit")?;
    if let Some(Command::App { address }) = arguments.command {
        match app::serve(address)? {}
    }
    if let Some(folder) = &arguments.out {
        fs::create_dir_all(folder).with_context(|| format!("making {}", folder.display()))?;
    }
    if arguments.wants_own_network() {
        os::enter_own_network().context("making a network namespace (--host-network does without)")?;
    }
    deadline::catch_interrupts()?;

    let plan = arguments.plan()?;
    let start = os::MachineTime::read()?;
    let cells = suite::run(&plan)?;
    let report = report::Report::new(&plan, &cells, os::MachineTime::read()?.stolen_percent_since(&start));
    let json = serde_json::to_string_pretty(&report)? + "\n";
    let text = if arguments.json { json.clone() } else { table::render(&report) };
    let printed = std::io::stdout().write_all(text.as_bytes());
    if let Some(folder) = &arguments.out {
        for (name, content) in [("results.json".to_owned(), json)].into_iter().chain(charts::draw(&report)) {
            let path = folder.join(name);
            fs::write(&path, content).with_context(|| format!("writing {}", path.display()))?;
        }
    }
    printed.context("printing the report")?;
    Ok(if report.has_failed() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("ringway-perf: {error:#}");
        ExitCode::FAILURE
    })
}
