//! TLS and HTTP/2 towards clients.
//!
//! Both are tasks on the cores' own threads. They speak HTTP/1.1 to the front through pipes, so that routes,
//! credentials, pooling and errors exist once.

mod certificate;
mod grpc;
mod http2;
mod limits;
mod loiter;
mod pem;
mod pipe;
mod runtime;
mod side;
mod tls;

use std::os::fd::OwnedFd;
use std::pin::pin;

pub use certificate::{Tls, TlsError};
use ringway_http::{Caller, Door, Place};
use ringway_relay::Reactor;
pub(crate) use runtime::Executor;

use crate::caps::Visit;
use crate::web::Desk;

/// How a client with prior knowledge of HTTP/2 begins. No HTTP/1.1 request does.
pub(crate) const PREFACE_LINE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// A connection for the edge.
pub(crate) struct Arrival {
    pub(crate) socket: OwnedFd,
    pub(crate) caller: Caller,
    pub(crate) visit: Visit,
    pub(crate) protocol: Protocol,
}

pub(crate) enum Protocol {
    Tls(Tls),
    /// HTTP/2 in clear, of which these bytes have been read.
    Http2(Vec<u8>),
}

impl Arrival {
    /// The guest whose own door it came by. It is served on that guest's core, and ends with it.
    pub(crate) fn home(&self) -> Option<Place> {
        if let Door::Own { place, .. } = self.caller.door { Some(place) } else { None }
    }

    /// Serves it on this core.
    pub(crate) fn serve(self, executor: &mut Executor, reactor: &mut Reactor, desk: &Desk) {
        let guest = self.home().map(|place| place.guest);
        let Self { socket, caller, visit, protocol } = self;
        let desk = desk.for_visit(visit);
        match protocol {
            Protocol::Tls(tls) => {
                executor.serve(reactor, (socket, Vec::new()), guest, |runtime, socket| async move {
                    let work = pin!(tls::serve(runtime.clone(), socket.clone(), tls, desk.clone(), caller));
                    loiter::watch(&runtime, &socket, &desk, work).await
                })
            }
            Protocol::Http2(read) => {
                executor.serve(reactor, (socket, read), guest, |runtime, socket| async move {
                    let transport = Box::new(socket.clone());
                    let work =
                        pin!(http2::serve(runtime.clone(), socket.clone(), transport, desk.clone(), caller));
                    loiter::watch(&runtime, &socket, &desk, work).await
                })
            }
        }
    }
}

/// Whether this core's tasks may hold bytes that a client has yet to be sent.
pub(crate) fn is_delivering(executor: &Executor) -> bool {
    // Bytes wait in a pipe or in a task only while it is about to run, or behind one of the other two.
    executor.has_work() || http2::flow::Parcel::any_waits() || executor.is_sending()
}
