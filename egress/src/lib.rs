//! Where a sandbox may go: its policy, the operator's rule files, and its resolver.
//!
//! A process has one [`Authority`], and each sandbox an [`Egress`]. The sandbox's lookups are answered here, and
//! the addresses of allowed names are remembered. A core then asks, for each connection, whether it may be dialled,
//! and gets a [`Pass`]. Whatever is refused is reported as a [`Denial`].
//!
//! `decide` holds the whole precedence. It does no I/O, and neither does anything that it uses.

mod address;
mod authority;
mod bucket;
mod decide;
mod denial;
mod dns;
mod egress;
mod error;
mod files;
mod host;
pub mod limits;
mod list;
mod memory;
mod name;
mod policy;
mod rule;
mod rule_set;
mod spoken;
mod target;
#[cfg(test)]
mod tests;
mod throttle;

pub use authority::{Authority, Config};
pub use denial::{Denial, Kind, Reason, Source};
pub use dns::Framing;
pub use egress::{Egress, Pass, Protocol};
pub use error::Error;
pub use policy::{Mode, Policy};
pub use rule::{Action, Rule};
pub use spoken::Spoken;

/// No lock here guards an invariant that a panic could leave half kept.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
