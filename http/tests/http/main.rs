//! The protocol logic alone, with no socket. `tests/web` at the repository's root drives it through a daemon.

mod bench;
mod framing;
mod links;
mod urls;
