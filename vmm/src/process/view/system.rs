//! The sandbox's own `/proc`, `/sys`, `/dev`, `/tmp` and `/run`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Dir, FileType, Mode, OFlags, StatVfsMountFlags, fstat, openat, statvfs, symlinkat};
use rustix::mount::MountAttrFlags;

use super::mounts::{
    INERT, READ_ONLY, Scratch, attach, bind, create, locate, make_file, make_folders, tmpfs,
};
use crate::process::channel::Plan;
use crate::process::error::{Context, Error};
use crate::process::forbidden::Stage;
use crate::process::sys::restrict_mounts;

const DEVICES: [&str; 6] = ["full", "null", "random", "tty", "urandom", "zero"];

const LINKS: [(&str, &str); 5] = [
    ("fd", "/proc/self/fd"),
    ("ptmx", "pts/ptmx"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
    ("stderr", "/proc/self/fd/2"),
];

/// In a mount namespace of its own making, the command could rename what is pinned in this one.
const NO_USER_NAMESPACES: (&str, &str) = ("sys/user/max_user_namespaces", "0");
/// Only for a network of the sandbox's own. Started by root, the set-up could change the host's.
const ANY_PORT: (&str, &str) = ("sys/net/ipv4/ip_unprivileged_port_start", "0");

const MAX_RESOLVER_BYTES: u64 = 64 << 10;

const NO_PROGRAMS: MountAttrFlags =
    MountAttrFlags::MOUNT_ATTR_NOSUID.union(MountAttrFlags::MOUNT_ATTR_NOEXEC);

/// What has to be taken while the host's `/proc` is still in sight.
pub(super) struct Parts {
    proc: OwnedFd,
    /// Absent where a container masks parts of the host's, and on the host's network.
    sys: Option<OwnedFd>,
    terminal: Option<OwnedFd>,
    resolver: Option<Resolver>,
}

/// What `/etc/resolv.conf` leads to, where that is a file in the host's `/run`, as with systemd-resolved.
struct Resolver {
    /// Relative to `/run`.
    path: PathBuf,
    contents: Vec<u8>,
}

impl Parts {
    pub fn gather(plan: &Plan) -> Result<Self, Error> {
        let proc = create("proc", &[], INERT | NO_PROGRAMS | access_times("/proc"))
            .context_at(Stage::MountProc, "mount /proc")?;
        for (path, value) in [NO_USER_NAMESPACES].into_iter().chain((!plan.host_network).then_some(ANY_PORT))
        {
            let setting = openat(&proc, path, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty());
            let written = setting
                .map_err(io::Error::from)
                .and_then(|file| File::from(file).write_all(value.as_bytes()));
            written.context(format_args!("set /proc/{path}"))?;
        }
        let sys = create("sysfs", &[], READ_ONLY | NO_PROGRAMS | access_times("/sys")).ok();
        let terminal = plan.terminal.then(terminal_node).flatten();
        let resolver = (plan.host_network && plan.view.rootfs.is_none()).then(Resolver::read).flatten();
        Ok(Self { proc, sys, terminal, resolver })
    }

    pub fn mount(self, scratch: &Scratch, root: &OwnedFd) -> Result<(), Error> {
        let place = |name| locate(root, name).context(format_args!("find /{name}"));
        attach(&self.proc, &place("proc")?)
            .and_then(|()| protect_proc(scratch, &self.proc))
            .context("mount /proc")?;
        if let Some(sys) = &self.sys {
            attach(sys, &place("sys")?).context("mount /sys")?;
        }
        mount_dev(&place("dev")?, self.terminal).context("mount /dev")?;
        tmpfs(&place("tmp")?, "1777").context("mount /tmp")?;
        let run = tmpfs(&place("run")?, "0755").context("mount /run")?;
        self.resolver.map_or(Ok(()), |resolver| resolver.copy_into(&run)).context("copy /etc/resolv.conf")
    }
}

impl Resolver {
    fn read() -> Option<Self> {
        let real = fs::canonicalize("/etc/resolv.conf").ok()?;
        let (path, mut contents) = (real.strip_prefix("/run").ok()?.into(), Vec::new());
        File::open(real).ok()?.take(MAX_RESOLVER_BYTES).read_to_end(&mut contents).ok()?;
        Some(Self { path, contents })
    }

    fn copy_into(&self, run: &OwnedFd) -> io::Result<()> {
        let (folder, name) =
            self.path.parent().zip(self.path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        make_file(&make_folders(run, folder)?, name, &self.contents).map(drop)
    }
}

/// A new `proc` or `sysfs` is allowed only if it treats access times as the host's mount does.
fn access_times(path: &str) -> MountAttrFlags {
    let Ok(status) = statvfs(path) else { return MountAttrFlags::empty() };
    let mut flags = if status.f_flag.contains(StatVfsMountFlags::NOATIME) {
        MountAttrFlags::MOUNT_ATTR_NOATIME
    } else if status.f_flag.bits() & libc::ST_RELATIME == 0 {
        MountAttrFlags::MOUNT_ATTR_STRICTATIME
    } else {
        MountAttrFlags::MOUNT_ATTR_RELATIME
    };
    flags.set(MountAttrFlags::MOUNT_ATTR_NODIRATIME, status.f_flag.contains(StatVfsMountFlags::NODIRATIME));
    flags
}

/// The device node of standard input. Shown as `/dev/console`, it gives `ttyname` something to find.
fn terminal_node() -> Option<OwnedFd> {
    let node = locate(CWD, fs::read_link("/proc/self/fd/0").ok()?).ok()?;
    let (found, wanted) = (fstat(&node).ok()?, fstat(rustix::stdio::stdin()).ok()?);
    ((found.st_dev, found.st_ino) == (wanted.st_dev, wanted.st_ino)).then_some(node)
}

/// Leaves only the processes' own folders writable. The rest is the host's, and much of it asks for no
/// capability: a sandbox started by root could write to it, or change its modes, as the owner.
fn protect_proc(scratch: &Scratch, proc: &OwnedFd) -> io::Result<()> {
    let listing = openat(proc, ".", OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    for entry in Dir::new(listing)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy();
        if entry.file_type() == FileType::Symlink
            || name.starts_with(|c: char| c == '.' || c.is_ascii_digit())
        {
            continue;
        }
        let place = locate(proc, &*name)?;
        if name == "keys" || !Mode::from_raw_mode(fstat(&place)?.st_mode).contains(Mode::ROTH) {
            scratch.mask(&place)?;
        } else {
            bind(&place, &place, READ_ONLY)?;
        }
    }
    Ok(())
}

fn mount_dev(place: &OwnedFd, terminal: Option<OwnedFd>) -> io::Result<()> {
    let dev = tmpfs(place, "0755")?;
    for name in DEVICES {
        match locate(CWD, Path::new("/dev").join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            node => bind(&node?, &make_file(&dev, name, b"")?, NO_PROGRAMS)?,
        }
    }
    if let Some(node) = terminal {
        bind(&node, &make_file(&dev, "console", b"")?, NO_PROGRAMS)?;
    }
    for (name, target) in LINKS {
        symlinkat(target, &dev, name)?;
    }
    let (pts, shm) = (make_folders(&dev, "pts")?, make_folders(&dev, "shm")?);
    // A device on a read-only mount can be written to, but the host's node keeps its mode and times.
    restrict_mounts(&dev, MountAttrFlags::MOUNT_ATTR_RDONLY)?;
    attach(&create("devpts", &[("mode", "0620"), ("ptmxmode", "0666")], NO_PROGRAMS)?, &pts)?;
    tmpfs(&shm, "1777").map(drop)
}
