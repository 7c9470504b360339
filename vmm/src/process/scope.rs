//! Abstract Unix sockets belong to a network namespace, so the host's network brings the host's with it: X11's,
//! D-Bus's, a container runtime's. They have no file to hide, but Landlock can put them out of reach.

use std::io;

use landlock::{Ruleset, RulesetAttr, Scope};

/// From now on the calling thread, and whatever it starts, reaches only the abstract sockets that they make.
/// It does nothing on a kernel without Landlock's scopes, which came with Linux 6.12.
pub(super) fn confine_abstract_sockets() -> io::Result<()> {
    let ruleset = Ruleset::default().scope(Scope::AbstractUnixSocket).and_then(Ruleset::create);
    ruleset.and_then(|ruleset| ruleset.restrict_self()).map(drop).map_err(io::Error::other)
}
