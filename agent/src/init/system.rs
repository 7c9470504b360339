//! The guest's kernel: its modules, settings and limits.

use std::fs::{self, File};
use std::io;

use ringway_tunnel::boot::{Boot, MODULES_PATH, OPTIONAL_MODULE};
use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, setrlimit, umask};

use super::{Context, sys};

/// The hard limit on descriptors. The kernel's default for `fs.nr_open` allows no more.
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// Under `/proc/sys`. The kernel scales most of these to the guest's memory, which is often small.
const SETTINGS: [(&str, &str); 6] = [
    ("fs/file-max", "4194304"),
    ("fs/inotify/max_user_watches", "524288"),
    ("net/core/netdev_max_backlog", "65535"),
    ("net/core/somaxconn", "65535"),
    ("net/ipv4/ip_unprivileged_port_start", "0"),
    ("net/ipv4/tcp_max_syn_backlog", "65535"),
];

pub(super) fn load_modules() -> io::Result<()> {
    let listing = fs::read_dir(MODULES_PATH).and_then(|it| it.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = listing.context("list the modules")?;
    paths.sort();
    for path in paths {
        let name = path.to_string_lossy();
        let load = |file| match rustix::system::finit_module(file, c"", 0) {
            Ok(()) | Err(Errno::EXIST) => fs::remove_file(&path),
            // Whatever wanted it finds that out, and does without.
            Err(_) if name.ends_with(OPTIONAL_MODULE) => fs::remove_file(&path),
            Err(error) => Err(error.into()),
        };
        let name = name.split_once('-').map_or(&*name, |(_place, name)| name);
        File::open(&path).and_then(load).context(format_args!("load the module {name}"))?;
    }
    Ok(())
}

/// Needs `/proc` and `/dev`.
pub(super) fn configure(boot: &Boot) -> io::Result<()> {
    sys::add_entropy(boot.seed).context("seed the random number generator")?;
    rustix::system::sethostname(boot.plan.hostname.as_bytes()).context("set the host name")?;
    crate::bring_up_loopback().context("bring up loopback")?;
    for (name, value) in SETTINGS {
        // A kernel that lacks the setting lacks the feature that it limits.
        let _ = fs::write(format!("/proc/sys/{name}"), value);
    }
    umask(Mode::from_raw_mode(boot.umask));
    // The agent raises its own soft limit, and gives this one to the command.
    let current = boot.descriptor_limit.unwrap_or(u64::MAX).min(MAX_DESCRIPTORS);
    setrlimit(Resource::Nofile, Rlimit { current: Some(current), maximum: Some(MAX_DESCRIPTORS) })
        .context("raise the limit on descriptors")
}
