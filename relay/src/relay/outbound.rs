//! Streams that the agent opens: how it asks before it has a socket, and how the proxy admits and cuts them.

use std::any::Any;
use std::os::fd::{AsFd, OwnedFd};

use ringway_tunnel::{StreamId, Target, status};
use ringway_vsock::{Channel, Link};

use super::tunnel::Tag;
use super::{Notice, Relay, token};
use crate::caps;
use crate::conduit::Conduit;
use crate::outbound::{Admission, Ticket};
use crate::pipe::pipe;
use crate::reactor::{Kind, Reactor};
use crate::socket;
use crate::splice::Key;
use crate::splice::dial::{Dial, status_of};

impl<L: Link> Relay<L> {
    /// For the agent: opens a stream whose socket comes later. [`Notice::Answer`] follows.
    pub fn request(&mut self, reactor: &mut Reactor, authority: &str) -> Option<Ticket> {
        let key = self.splices.next_key(reactor.next_generation())?;
        let (channel, stream) = self.open_stream(authority, Tag::Splice(key))?;
        // Nothing watches this pipe, and what arrives meanwhile waits in the spill.
        self.splices.insert(key, Conduit::Pipe(pipe().0), channel, stream).dial = Some(Dial::Requested);
        self.counters.opened_total += 1;
        Some(Ticket(key))
    }

    /// Gives a granted stream its connected, non-blocking socket. If the stream is over, the socket is reset.
    pub fn join(&mut self, reactor: &mut Reactor, Ticket(key): Ticket, socket: OwnedFd) {
        let Some(splice) = self.splices.touch(key).filter(|splice| splice.dial == Some(Dial::Granted)) else {
            return socket::reset_on_close(socket.as_fd());
        };
        reactor.watch(socket.as_fd(), token(Kind::Readable, self.owner, key));
        (splice.socket, splice.dial, splice.has_room) = (Conduit::Socket(socket), None, true);
    }

    /// Resets a stream that will get no socket.
    pub fn abandon(&mut self, reactor: &mut Reactor, Ticket(key): Ticket) {
        if self.splices.get(key).is_some_and(|splice| splice.dial.is_some()) {
            self.remove_splice(reactor, key, true);
        }
    }

    /// Tells the owner of a requested stream, once, what has become of it.
    pub(super) fn answer_request(&mut self, key: Key, status: u16) {
        if let Some(splice) = self.splices.get(key).filter(|splice| splice.dial == Some(Dial::Requested)) {
            splice.dial = (status == status::OK).then_some(Dial::Granted);
            self.notices.push_back(Notice::Answer { ticket: Ticket(key), status });
        }
    }

    /// For the proxy: has `gate` decide each of the agent's requests. Without one, all are refused.
    pub fn admit_by(&mut self, gate: impl FnMut(Target) -> Admission + 'static) {
        self.gate = Some(Box::new(gate));
    }

    pub(super) fn admit(&mut self, reactor: &mut Reactor, channel: Channel, id: StreamId, target: Target) {
        let admission = self.gate.as_mut().map_or(Admission::Refuse(status::FORBIDDEN), |gate| gate(target));
        self.tally.dials += u64::from(!matches!(admission, Admission::Refuse(_)));
        if let Err(status) = self.serve(reactor, channel, id, admission) {
            self.tunnels.connection(channel).into_iter().for_each(|connection| connection.answer(id, status));
        }
    }

    fn serve(
        &mut self,
        reactor: &mut Reactor,
        channel: Channel,
        id: StreamId,
        admission: Admission,
    ) -> Result<(), u16> {
        let key = self.splices.next_key(reactor.next_generation()).ok_or(status::TOO_MANY)?;
        let permit = match admission {
            Admission::Loopback(..) | Admission::Tcp(..) => {
                self.take_permit().map_err(|_| status::TOO_MANY)?
            }
            _ => None,
        };
        let ((dial, socket), filter) = match admission {
            Admission::Refuse(status) => return Err(status),
            Admission::Udp(address, permit) => {
                return self.accept_remote_flow(reactor, channel, id, address, permit);
            }
            Admission::Pipe(pipe, filter) => {
                self.accept_own(reactor, key, pipe, channel, id).filter = Some(filter);
                return Ok(());
            }
            Admission::Loopback(port, filter) => {
                (Dial::start(port, &mut None).ok_or(status::BAD_GATEWAY)?, filter)
            }
            Admission::Tcp(address, filter) => (Dial::start_remote(address).map_err(status_of)?, filter),
        };
        // If this process is killed, a cut upload must not look finished.
        socket::reset_on_close(socket.as_fd());
        self.tunnels.connection(channel).expect("it has just made a request").accept(id, Tag::Splice(key));
        caps::note_descriptor(socket.as_fd());
        let splice = self.splices.insert(key, Conduit::Socket(socket), channel, id);
        (splice.dial, splice.filter, splice.permit) = (Some(dial), Some(filter), permit);
        self.counters.outbound_total += 1;
        self.advance_dial(reactor, key);
        Ok(())
    }

    /// For the proxy: resets, at once, each admitted stream whose filter or permit `is_denied`.
    pub fn cut(&mut self, reactor: &mut Reactor, is_denied: impl Fn(&dyn Any) -> bool) {
        let denied = self.splices.iter().filter(|(_, splice)| {
            splice.is_outbound() && splice.filter.as_deref().is_some_and(|filter| is_denied(filter))
        });
        for key in Vec::from_iter(denied.map(|(key, _)| key)) {
            self.remove_splice(reactor, key, true);
        }
        self.end_flows_where(|session| session.permit().is_some_and(&is_denied));
        self.close_flow_sockets(reactor);
        reactor.flush();
    }

    /// Ends an outbound splice that its filter has cut, or whose guest has left while we dial. Says whether it did.
    pub(super) fn advance_cut(&mut self, reactor: &mut Reactor, key: Key) -> bool {
        let Some(splice) = self.splices.get(key).filter(|splice| splice.is_outbound()) else { return false };
        let (cut, closing) = (splice.filter.as_ref().filter(|filter| filter.is_cut()), splice.closing);
        // A stream that has ended or failed takes no last words.
        let is_mute = closing.stream_failed || closing.socket_drained;
        let is_over = cut.is_some_and(|filter| is_mute || filter.outgoing().is_empty())
            || closing.stream_failed && splice.dial == Some(Dial::Remote);
        if is_over {
            if !is_mute
                && cut.is_some_and(|filter| filter.has_explained_cut())
                && let Some(connection) = self.tunnels.connection(splice.channel)
            {
                connection.end(splice.stream);
            }
            self.remove_splice(reactor, key, true);
        }
        is_over
    }
}
