//! Every bound of the edge.

/// A certificate chain's file, or a key's.
pub(super) const MAX_PEM_BYTES: u64 = 1 << 20;
