//! Process 1 of a virtual machine that Ringway boots: readies the guest, then becomes its agent.

mod changes;
mod clock;
mod files;
mod log;
mod machine;
mod stdio;
mod sys;
mod system;

use std::convert::Infallible;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use ringway_tunnel::boot::{BOOT_PATH, Boot, INIT_PATH};
use ringway_tunnel::stdio::End;
use rustix::system::{RebootCommand, reboot};

pub(crate) use self::machine::{Machine, Remote};
use crate::{Agent, Command, Network, Options, Transport};

/// Never returns if the kernel started this process from Ringway's initramfs, and otherwise returns `None`.
pub fn main_if_init() -> Option<ExitCode> {
    if !is_init() {
        return None;
    }
    // Were process 1 to end, the kernel would panic, and its dump would bury the reason.
    std::panic::set_hook(Box::new(|panic| power_off(panic)));
    let Err(error) = run();
    power_off(&error)
}

/// A container has a process 1 too, but not by this name, on a root in memory, and without `/proc`.
fn is_init() -> bool {
    const RAMFS_MAGIC: i64 = 0x8584_58f6;
    rustix::process::getpid().is_init()
        && env::args_os().next().is_some_and(|name| name == INIT_PATH)
        && rustix::fs::statfs("/").is_ok_and(|root| [RAMFS_MAGIC, libc::TMPFS_MAGIC].contains(&root.f_type))
        && !Path::new("/proc").exists()
}

fn run() -> io::Result<Infallible> {
    // It is the last file of the initramfs, and so the first to be left out.
    let text = fs::read(BOOT_PATH).context("read the plan, perhaps for lack of memory")?;
    let boot: Boot = serde_json::from_slice(&text).context("understand the plan")?;
    fs::remove_file(BOOT_PATH).context("remove the plan")?;

    clock::set_at_least(boot.unix_us);
    system::load_modules()?;
    let (changes, log) = files::enter_root(&boot)?;
    system::configure(&boot)?;

    let network = Network::with_egress().before_command();

    let (machine, remote) = Machine::new(&boot, log).context("set up the command's standard streams")?;
    let terminal = boot.plan.stdio.ends[0] == End::Terminal;
    let command = Command { arguments: boot.plan.command, env: Some(boot.plan.env), terminal };
    let options = Options { transport: Transport::Vsock, command: Some(command), shares_network: false };
    tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(false).without_time().init();
    let agent = Agent::start_in(network, options, Some((machine, remote))).context("start the agent")?;
    changes.map_or(Ok(()), changes::Changes::relay).context("relay the host's changes to files")?;
    agent.supervise()?;
    Err(io::Error::other("the agent has stopped"))
}

fn power_off(reason: &dyn Display) -> ! {
    let line = format!("ringway-init: {}\n", reason.to_string().replace('\n', " "));
    let _ = io::stderr().write_all(line.as_bytes());
    let _ = rustix::termios::tcdrain(rustix::stdio::stderr());
    let _ = reboot(RebootCommand::PowerOff);
    std::process::exit(1)
}

/// Names the action that failed, worded to follow "cannot".
trait Context<T> {
    fn context(self, action: impl Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, action: impl Display) -> io::Result<T> {
        self.map_err(|error| io::Error::other(format!("cannot {action}: {}", error.into())))
    }
}
