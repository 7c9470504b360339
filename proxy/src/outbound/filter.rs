//! What the relay holds for an admitted stream. The guest is the inspector's client, and the socket its server.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use ringway_egress::{Egress, Pass, Spoken};
use ringway_inspect::{self as inspect, Inspector, Judge};
use ringway_relay::loan::{Filter, Want};

/// Why a connection was let out.
pub(super) enum Reason {
    HostPort(u16),
    Egress(Rc<RefCell<Pass>>),
}

pub(super) struct Inspected {
    pub(super) inspector: Inspector,
    pub(super) reason: Reason,
    pub(super) _place: Rc<()>,
}

/// Puts the names that one connection speaks to its sandbox's rules.
pub(super) struct Names {
    pub(super) egress: Arc<Egress>,
    pub(super) pass: Rc<RefCell<Pass>>,
}

impl Judge for Names {
    fn allows(&mut self, spoken: inspect::Spoken, name: &[u8]) -> bool {
        self.egress.check_name(&mut self.pass.borrow_mut(), for_egress(spoken), name)
    }

    fn allows_unreadable(&mut self, spoken: inspect::Spoken) -> bool {
        self.egress.check_unreadable(&mut self.pass.borrow_mut(), for_egress(spoken))
    }
}

fn for_egress(spoken: inspect::Spoken) -> Spoken {
    match spoken {
        inspect::Spoken::Tls => Spoken::Tls,
        inspect::Spoken::Http => Spoken::Http,
    }
}

/// A stream to the resolver.
pub(super) struct Lookups {
    pub(super) _place: Rc<()>,
}

impl Filter for Lookups {}

impl Filter for Inspected {
    fn outgoing(&self) -> &[u8] {
        self.inspector.for_client()
    }

    fn consume_outgoing(&mut self, bytes: usize) {
        self.inspector.consume_for_client(bytes);
    }

    fn socket_want(&self) -> Want {
        match self.inspector.server_want() {
            inspect::Want::Nothing => Want::Nothing,
            inspect::Want::Run(bytes) => Want::Run(bytes),
            inspect::Want::Copy(bytes) => Want::Copy(bytes),
        }
    }

    fn pass_from_socket(&mut self, bytes: usize) {
        self.inspector.pass_from_server(bytes);
    }

    fn read_from_socket(&mut self, bytes: &[u8]) {
        self.inspector.read_from_server(bytes);
    }

    fn stream_run(&self) -> u64 {
        self.inspector.client_run()
    }

    fn pass_from_stream(&mut self, bytes: usize) {
        self.inspector.pass_from_client(bytes);
    }

    fn read_from_stream(&mut self, bytes: &[u8], output: &mut Vec<u8>) -> usize {
        self.inspector.read_from_client(bytes, output)
    }

    fn end_from_socket(&mut self) {
        self.inspector.end_from_server();
    }

    fn release(&mut self, stream_has_ended: bool, output: &mut Vec<u8>) {
        self.inspector.release(stream_has_ended, output);
    }

    fn holds_bytes(&self) -> bool {
        self.inspector.holds_bytes()
    }

    fn is_cut(&self) -> bool {
        self.inspector.is_cut()
    }

    fn has_explained_cut(&self) -> bool {
        self.inspector.has_explained_cut()
    }
}
