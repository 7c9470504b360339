//! The readers of a connection to a host port.

mod guard;
mod rewriter;

pub(crate) use guard::Guard;
pub(crate) use rewriter::Rewriter;
