//! Our own virtio-vsock driver, for a guest that has no kernel to be one.
//!
//! The agent is the vhost-user frontend too: it shares a sealed memfd with the proxy, and drives real virtqueues
//! in it.

mod depth;
mod event;
mod frontend;
mod memory;
mod queue;
mod rings;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;

use ringway_relay::{Completion, Kind, Reactor, Token};
use ringway_tunnel::VSOCK_PORT;
use ringway_vsock::packet::Address;
use ringway_vsock::{Endpoint, GUEST_CID, HOST_CID};

use super::worker::Carrier;
pub(super) use rings::DriverRings;
use rings::Queues;

/// The indexes in the tokens of the two watches.
const CALL: u32 = 0;
const SOCKET: u32 = 1;

pub(super) fn new_link(path: PathBuf) -> Endpoint<DriverRings> {
    let (guest, host) =
        (Address { cid: GUEST_CID, port: VSOCK_PORT }, Address { cid: HOST_CID, port: VSOCK_PORT });
    Endpoint::new(DriverRings { path, queues: None, generation: 0 }, guest, host)
}

fn token(index: u32, generation: u32) -> Token {
    Token { index, generation, ..Token::only(Kind::Link) }
}

fn watched(queues: &Queues, index: u32) -> BorrowedFd<'_> {
    if index == CALL { queues.frontend.call.as_fd() } else { queues.frontend.socket.as_fd() }
}

impl Carrier for Endpoint<DriverRings> {
    fn attach(&mut self, reactor: &mut Reactor) -> io::Result<()> {
        let rings = self.rings_mut();
        if rings.queues.is_none() {
            let queues = rings.queues.insert(Queues::connect(&rings.path)?);
            rings.generation = reactor.next_generation();
            for index in [CALL, SOCKET] {
                reactor.watch(watched(queues, index), token(index, rings.generation));
            }
        }
        Ok(())
    }

    fn on_completion(&mut self, reactor: &mut Reactor, completion: Completion) {
        let (rings, Token { index, generation, .. }) = (self.rings_mut(), completion.token);
        let Some(queues) = rings.queues.as_ref().filter(|_| generation == rings.generation) else { return };
        // The backend never speaks first, so a readable socket is one that it has closed.
        if index == SOCKET || completion.events.is_err() {
            [CALL, SOCKET].into_iter().for_each(|index| reactor.cancel(token(index, generation)));
            reactor.flush();
            rings.queues = None;
            self.forget_all();
        } else if !completion.continues {
            reactor.watch(watched(queues, index), completion.token);
        }
    }
}
