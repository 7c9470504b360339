//! What this program does inside a guest.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::ExitCode;

use ringway_test_guest::{ECHO_PORT, MARKER, pour};
use rustix::mount::{MountFlags, mount, mount_bind, mount_move};
use rustix::system::{RebootCommand, reboot};

/// The outer machine's folder of kernel modules.
pub const MODULES: &str = "/modules";
pub const PASSED: &str = "every case has passed";
pub const APP: &str = "--be-the-app";

pub fn main_if_guest() -> Option<ExitCode> {
    let is_init = rustix::process::getpid().is_init() && Path::new(MARKER).exists();
    let outcome = match std::env::args().next_back()?.as_str() {
        APP => app(),
        "outer" if is_init => outer(),
        "off" if is_init => describe().and_then(|()| end(RebootCommand::PowerOff)),
        "again" if is_init => end(RebootCommand::Restart),
        // The kernel panics when its init ends.
        "quit" if is_init => Ok(()),
        _ => return None,
    };
    outcome.unwrap();
    Some(ExitCode::SUCCESS)
}

fn outer() -> io::Result<()> {
    // `pivot_root`, which the file server needs, refuses the kernel's first mount. A second of the same files will do.
    fs::create_dir("/again")?;
    mount_bind("/", "/again")?;
    std::env::set_current_dir("/again")?;
    mount_move(".", "/")?;
    std::os::unix::fs::chroot(".")?;
    mount_system()?;
    for folder in ["/tmp", "/run", "/home"] {
        fs::create_dir_all(folder)?;
    }
    for module in fs::read_dir(MODULES)?.flatten().map(|entry| entry.path()).collect::<BTreeSet<_>>() {
        rustix::system::finit_module(File::open(module)?, c"", 0)?;
    }
    ringway_agent::bring_up_loopback()?;
    if std::panic::catch_unwind(crate::run_cases).is_ok() {
        println!("{PASSED}");
    }
    end(RebootCommand::PowerOff)
}

fn mount_system() -> io::Result<()> {
    for (kind, place) in [("proc", "/proc"), ("sysfs", "/sys"), ("devtmpfs", "/dev")] {
        fs::create_dir_all(place)?;
        mount(kind, place, kind, MountFlags::empty(), None)?;
    }
    Ok(())
}

fn describe() -> io::Result<()> {
    mount_system()?;
    for (name, path) in [
        ("online", "/sys/devices/system/cpu/online"),
        ("package", "/sys/devices/system/cpu/cpu1/topology/package_cpus_list"),
        ("core", "/sys/devices/system/cpu/cpu1/topology/core_cpus_list"),
        ("clocks", "/sys/devices/system/clocksource/clocksource0/available_clocksource"),
        ("memory", "/proc/iomem"),
    ] {
        print!("{name}: {}", fs::read_to_string(path)?);
    }
    Ok(())
}

fn end(how: RebootCommand) -> io::Result<()> {
    rustix::termios::tcdrain(rustix::stdio::stdout())?;
    Ok(reboot(how)?)
}

/// Answers a question in its folder, and then echoes. It notes each reset there and in its output.
fn app() -> io::Result<()> {
    let online = fs::read_to_string("/sys/devices/system/cpu/online")?;
    fs::write("cpuinfo", fs::read("/proc/cpuinfo")?)?;
    fs::write("answer", fs::read_to_string("question")? + &online)?;
    for stream in TcpListener::bind(("127.0.0.1", ECHO_PORT))?.incoming() {
        let stream = stream?;
        std::thread::spawn(move || {
            if pour(&stream, &stream, |_| {})
                .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset)
            {
                println!("a connection was reset");
                File::options().append(true).create(true).open("resets").unwrap().write_all(b".").unwrap();
            }
        });
    }
    Ok(())
}
