//! The whole data path in one process: a proxy, an agent's engine, and real sockets at both ends.
//!
//! The engine shares this process's network, so each test holds the app's socket as well as the client's.

mod blast_radius;
mod close;
mod flow;
mod lifecycle;
mod loopback;
mod rig;
mod timers;
mod traffic;
