//! Sets the guest up, and keeps an agent running.

#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::process::Command;

use ringway_test_guest::MODULES;
use rustix::mount::{MountFlags, mount, mount_bind, mount_move};

pub fn run() -> io::Result<()> {
    interleave_memory()?;
    leave_initramfs()?;
    for (kind, place) in
        [("proc", "/proc"), ("sysfs", "/sys"), ("devtmpfs", "/dev"), ("tmpfs", "/tmp"), ("tmpfs", "/run")]
    {
        fs::create_dir_all(place)?;
        mount(kind, place, kind, MountFlags::empty(), None)?;
    }
    for module in
        fs::read_dir(MODULES)?.map(|entry| Ok(entry?.path())).collect::<io::Result<BTreeSet<_>>>()?
    {
        rustix::system::finit_module(File::open(module)?, c"", 0)?;
    }
    ringway_agent::bring_up_loopback()?;
    loop {
        let status =
            Command::new("/ringway-agent").args(["--transport", "vsock", "--", "/init", "app"]).status()?;
        eprintln!("init: the agent ended: {status}");
    }
}

/// Spreads every later allocation over all NUMA nodes, so that the rings' buffers lie in each memory region.
fn interleave_memory() -> io::Result<()> {
    let every_node = u64::MAX;
    // SAFETY: no crate that we use wraps this call. It reads at most 64 bits from a local.
    match unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_INTERLEAVE, &every_node, 64usize) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// `pivot_root`, which a sandbox needs, refuses the kernel's first mount. A second mount of the same files will do.
fn leave_initramfs() -> io::Result<()> {
    fs::create_dir("/again")?;
    mount_bind("/", "/again")?;
    std::env::set_current_dir("/again")?;
    mount_move(".", "/")?;
    std::os::unix::fs::chroot(".")
}
