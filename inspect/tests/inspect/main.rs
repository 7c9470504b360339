//! The protocol logic alone, with no socket. `tests/outbound` at the repository's root drives it through a
//! daemon.

mod answers;
mod budget;
mod gate;
mod hellos;
mod http2;
mod identity;
mod properties;
mod requests;
mod rewriting;
mod watching;
mod wire;
