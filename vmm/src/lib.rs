//! Starts guests.

mod hidden;
pub mod process;
