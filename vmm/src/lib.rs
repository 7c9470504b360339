//! Starts guests.

mod hidden;
pub mod image;
pub mod machine;
pub mod process;
