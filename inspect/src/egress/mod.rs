//! The readers of a connection that leaves the host. They alter no byte.
//!
//! Many sites share one address, so each name that the client speaks must be allowed. Until it is clear that
//! the client is sending a hello or a request, its bytes go out at each `release`, and no other protocol
//! stalls. From then on they are held until the whole has been judged. What is clearly one of the two, but
//! cannot be read, is cut: the server might read it.

mod frames;
mod hello;
mod loose;
mod records;
mod requests;
mod sniff;

pub(crate) use requests::Requests;
