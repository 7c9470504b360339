//! Routes, credentials and HTTP/1.1 for previews. No I/O, no `unsafe`.
//!
//! [`admit`] takes one request's head, and either answers it or makes an [`Exchange`]. That holds the head as the
//! app should see it, and follows both bodies to their ends. It is shown heads and chunk lines, which it checks
//! and writes anew. Of payload it is only told how much has passed.

#![forbid(unsafe_code)]

mod access;
mod admit;
mod answer;
mod body;
mod exchange;
mod field;
pub mod head;
pub mod limits;
mod page;
mod record;
mod refusal;
mod route;
mod site;
mod view;

pub use admit::{Context, Verdict, admit};
pub use answer::{Answer, Manner};
pub use body::{Body, Malformed, Piece};
pub use exchange::{Ending, Exchange, Progress, Want};
pub use field::{is_token, strip_prefix};
pub use ipnet::IpNet;
pub use record::Record;
pub use refusal::Refusal;
pub use route::{Caller, Door, is_expose};
pub use site::{Backend, Place, Policy, Site, SiteOptions, Sites};
