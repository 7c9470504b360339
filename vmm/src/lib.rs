//! Starts guests.

mod hidden;
pub mod machine;
pub mod process;
