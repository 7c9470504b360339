//! Streams that are Ringway's own, and no client's: they carry the command's input and output, and lookups.
//!
//! Each is joined to a pipe. A forward or a route only ever asks for a loopback port, so none leads to one.

use ringway_tunnel::{StreamId, status};
use ringway_vsock::{Channel, Link};

use super::tunnel::Tag;
use super::{Relay, token};
use crate::conduit::Conduit;
use crate::pipe::Near;
use crate::reactor::{Kind, Reactor};
use crate::splice::{Key, Splice};

impl<L: Link> Relay<L> {
    /// For the proxy: joins a pipe to a new stream, and says whether one could be opened.
    pub fn open_own(&mut self, reactor: &mut Reactor, pipe: Near, authority: &str) -> bool {
        let Some(key) = self.splices.next_key(reactor.next_generation()) else { return false };
        let Some((channel, stream)) = self.open_stream(authority, Tag::Splice(key)) else { return false };
        self.join_own(reactor, key, pipe, channel, stream);
        true
    }

    /// For the agent: keeps a pipe for the first stream that asks for `authority`.
    pub fn offer(&mut self, authority: &'static str, pipe: Near) {
        self.offers.push((authority, pipe));
    }

    pub(super) fn take_offer(
        &mut self,
        reactor: &mut Reactor,
        channel: Channel,
        stream: StreamId,
        authority: &str,
    ) -> bool {
        if let Some(index) = self.offers.iter().position(|(offered, _)| *offered == authority)
            && let Some(key) = self.splices.next_key(reactor.next_generation())
        {
            let (_, pipe) = self.offers.swap_remove(index);
            self.accept_own(reactor, key, pipe, channel, stream);
            return true;
        }
        false
    }

    /// Answers the request that has just been made.
    pub(super) fn accept_own(
        &mut self,
        reactor: &mut Reactor,
        key: Key,
        pipe: Near,
        channel: Channel,
        stream: StreamId,
    ) -> &mut Splice {
        let connection = self.tunnels.connection(channel).expect("it has just made a request");
        connection.accept(stream, Tag::Splice(key));
        connection.answer(stream, status::OK);
        self.join_own(reactor, key, pipe, channel, stream)
    }

    fn join_own(
        &mut self,
        reactor: &mut Reactor,
        key: Key,
        pipe: Near,
        channel: Channel,
        stream: StreamId,
    ) -> &mut Splice {
        let splice = self.splices.insert(key, Conduit::Pipe(pipe), channel, stream);
        splice.is_own = true;
        self.quota.own_streams += 1;
        splice.socket.watch(reactor, token(Kind::Readable, self.owner, key));
        splice
    }
}
