//! What the relay holds for an admitted stream. The guest is the inspector's client, and the socket its server.

use std::cell::RefCell;
use std::rc::Rc;

use ringway_egress::Pass;
use ringway_inspect::{self as inspect, Inspector};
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
