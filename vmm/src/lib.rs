//! Starts guests.

pub mod files;
mod hidden;
pub mod image;
pub mod keeper;
pub mod kvm;
pub mod machine;
pub mod process;
pub mod qemu;
