//! The suite runs, with tiny loads, and its checks can fail. Nothing here judges speed.

mod lanes;
mod support;
mod target;
mod url;
