//! `ringway serve`: many sandboxes, kept for the API.
//!
//! Each sandbox has one task, its [`supervisor`], which alone starts and stops it. Callers only ask and wait,
//! so no race between them, and no caller that leaves, can strand a sandbox half made.

mod counters;
mod creation;
mod events;
mod forwards;
mod host_ports;
mod log;
mod own_ports;
mod policy;
mod record;
mod registry;
mod restore;
mod routes;
mod scratch;
mod spec;
mod start;
mod state_dir;
mod stop;
mod supervisor;
mod view;
mod watcher;

use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

pub use self::counters::METRICS;
pub use self::forwards::{Forward, Kind};
pub use self::log::Excerpt;
pub use self::own_ports::HTTP_PORT;
pub use self::record::Sandbox;
pub use self::registry::Registry;
pub use self::spec::{NetworkMode, Spec};
use self::state_dir::StateDir;
pub use self::view::{State, View};
use crate::cli::ServeFlags;
use crate::console;
use crate::error::Result;
use crate::settings::Settings;
use crate::upgrade::{self, Origin};

pub fn main(flags: ServeFlags, origin: Result<Origin>) -> ExitCode {
    match origin.and_then(|origin| run(flags, origin)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            upgrade::fall_back(&error);
            console::report(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(flags: ServeFlags, origin: Origin) -> Result<()> {
    console::start_logging(LevelFilter::INFO);
    let settings = Settings::resolve(flags.choices, flags.config.as_deref())?;
    match origin {
        Origin::Trial { state_dir } => start::rehearse(settings, &state_dir),
        origin => start::serve(settings, &origin),
    }
}
