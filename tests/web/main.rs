//! HTTP/1 through a real `ringway serve`, with the test playing both the client and the app.

#[path = "../support/mod.rs"]
mod support;

mod rig;

mod access_log;
mod ambiguity;
mod baseline;
mod bodiless;
mod bulk;
mod closing;
mod cookies;
mod credentials;
mod duplex;
mod errors;
mod fidelity;
mod forwarded;
mod framing;
mod hostile_app;
mod limits;
mod origin;
mod pipelining;
mod pool;
mod random;
mod redirects;
mod replacement;
mod routing;
mod signed;
mod streams;
mod upgrades;
