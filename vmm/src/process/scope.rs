//! What mounts and namespaces leave in reach, and Landlock does not. A kernel without Landlock does without.

use std::io;

use landlock::{
    AccessFs, PathBeneath, PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError, Scope,
    make_bitflags,
};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::stdio::{stderr, stdin, stdout};

/// The workdir, and the sandbox's own folders.
const WRITABLE: [&str; 5] = [".", "/dev", "/proc", "/run", "/tmp"];

/// Confines the calling thread and whatever it starts. The current folder must be the workdir.
///
/// They open for writing only what is the sandbox's. A read-only mount leaves two other ways: a named pipe, and
/// `/proc/self/fd/0`, which leads to the host's own mount of a file that was given to be read.
///
/// They reach only the abstract sockets that they make. Those belong to a network namespace, so the host's network
/// brings the host's with it: X11's, D-Bus's, a container runtime's. Landlock's scopes came with Linux 6.12.
pub(super) fn confine() -> io::Result<()> {
    let folders =
        WRITABLE.iter().map(PathFd::new).collect::<Result<Vec<_>, _>>().map_err(io::Error::other)?;
    confine_to(folders).map_err(io::Error::other)
}

fn confine_to(folders: Vec<PathFd>) -> Result<(), RulesetError> {
    let to_file = make_bitflags!(AccessFs::{WriteFile | Truncate});
    // Any ruleset forbids moves between folders, unless it grants them.
    let to_folder = to_file | AccessFs::Refer;
    let mut ruleset =
        Ruleset::default().handle_access(to_folder)?.scope(Scope::AbstractUnixSocket)?.create()?;
    for folder in folders {
        ruleset = ruleset.add_rule(PathBeneath::new(folder, to_folder))?;
    }
    for stream in [stdin(), stdout(), stderr()] {
        if fcntl_getfl(stream).is_ok_and(|flags| flags.intersects(OFlags::WRONLY | OFlags::RDWR)) {
            // For `> /dev/stdout`. A pipe or a socket takes no rule, and needs none.
            let _ = (&mut ruleset).add_rule(PathBeneath::new(stream, to_file));
        }
    }
    ruleset.restrict_self().map(drop)
}
