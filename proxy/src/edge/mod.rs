//! TLS and HTTP/2 towards clients.

mod certificate;
mod limits;

pub use certificate::{Tls, TlsError};
