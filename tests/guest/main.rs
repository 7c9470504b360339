//! The guest of the `kvm` and `qemu` runtimes: its image, init and standard streams, with this program as init.
//!
//! A boot is slow, so each test boots once and checks several things.

mod command;
mod image;
mod rig;
mod stdio;
#[path = "../support/mod.rs"]
mod support;
mod watch;

use std::process::ExitCode;

use libtest_mimic::{Arguments, Trial};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The soft limit that commands should get.
const DESCRIPTOR_LIMIT: u64 = 777;

macro_rules! trials {
    ($($test:path),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || {
            $test();
            Ok(())
        })),*]
    };
}

fn main() -> ExitCode {
    if let Some(status) = ringway_agent::init::main_if_init()
        .or_else(ringway_vmm::files::main_if_file_server)
        .or_else(image::main_if_copy)
    {
        return status;
    }
    let limit = Rlimit { current: Some(DESCRIPTOR_LIMIT), ..getrlimit(Resource::Nofile) };
    setrlimit(Resource::Nofile, limit).unwrap();
    ringway_vmm::process::remember_descriptor_limit();
    let trials = trials![
        command::runs_on_the_newest_kernel,
        command::runs_on_the_oldest_kernel,
        command::that_is_missing_gives_127,
        image::holds_the_executable_that_runs,
        image::without_its_files_says_so_and_powers_off,
        stdio::a_closed_reader_is_sigpipe,
        stdio::a_lost_guest_cuts_the_output_short,
        stdio::a_terminal_is_real,
        watch::the_hosts_changes_are_heard,
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
