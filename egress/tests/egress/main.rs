//! The crate through its public interface. Packets go only to a resolver of the test's own, on loopback.

mod bench;
mod caps;
mod dns;
mod files;
mod guest;
mod host;
mod passes;
mod policy;
mod replies;
mod upstream;
