//! Starts guests.

pub mod files;
mod hidden;
pub mod image;
pub mod machine;
pub mod process;
