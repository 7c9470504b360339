//! The `qemu` runtime, `auto` and `doctor`, through the real binary.
//!
//! A boot is slow, so each test makes several assertions of one. `docs/testing.md` has the details.

#[path = "../support/mod.rs"]
mod support;

mod choice;
mod daemon;
mod faults;
#[path = "../outlive/resident.rs"]
mod resident;
mod restarts;
mod rig;
mod run;
