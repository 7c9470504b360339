//! The `ringway-agent` program and a real proxy, each in a network of the test's own that has no way out.

mod host_ports;
mod rig;
mod setup;
mod tcp;
mod udp;
