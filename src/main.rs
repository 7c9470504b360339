//! The `ringway` binary: the control plane.
//!
//! - [`sandbox`] starts and stops one sandbox. [`run`] uses it directly.
//! - [`daemon`] keeps many, [`store`] remembers them, and [`api`] puts them on HTTP.
//! - [`gateway`] opens the listeners for previews, and [`outbound`] lets sandboxes out, for both.
//! - [`upgrade`] replaces the daemon's binary.
//! - [`client`] calls the API.
//! - [`doctor`] tries what they need of the host.

mod api;
mod cli;
mod client;
mod console;
mod daemon;
mod doctor;
mod error;
mod gateway;
mod guest;
mod limits;
mod outbound;
mod planes;
mod readiness;
mod run;
mod sandbox;
mod secret;
mod settings;
mod signals;
mod store;
mod upgrade;

use std::process::ExitCode;

use clap::Parser;

use crate::cli::{Cli, Command};

fn main() -> ExitCode {
    let origin = upgrade::inherit();
    if let Some(status) = guest::main_if_guest() {
        return status;
    }
    settings::tidy_variables();
    let cli = Cli::try_parse().inspect_err(upgrade::fall_back);
    match cli.unwrap_or_else(|error| settings::blame_variable(error).exit()).command {
        Command::Run(flags) => run::main(*flags),
        Command::Serve(flags) => daemon::main(*flags, origin),
        Command::Connect(flags) => client::connect::main(flags),
        Command::Doctor(flags) => doctor::main(flags),
    }
}
