//! What a tunnel's events mean for the splices and the session.

use ringway_tunnel::control::{AUTHORITY, KNOCK_AUTHORITY};
use ringway_tunnel::{Event, Source, StreamId, Target, status};
use ringway_vsock::{Channel, Cursor, Link};

use super::leftover::Leftover;
use super::tunnel::Tag;
use super::{Relay, Role};
use crate::conduit::Conduit;
use crate::reactor::Reactor;
use crate::splice::dial::Dial;
use crate::splice::{Key, Splice};

struct Arrived<'a>(Cursor<'a>);

impl Source for Arrived<'_> {
    fn remaining(&self) -> usize {
        self.0.remaining()
    }

    fn copy_to(&mut self, target: &mut [u8]) {
        self.0.copy_to(target);
    }

    fn skip(&mut self, bytes: usize) {
        self.0.skip(bytes);
    }
}

impl<L: Link> Relay<L> {
    /// Acts on a tunnel's next bytes, and says how many of them were payload for a socket.
    pub(super) fn read_frames(&mut self, reactor: &mut Reactor, channel: Channel, data: Cursor<'_>) -> usize {
        let (mut data, mut payload_bytes) = (Arrived(data), 0);
        // Any event may be the end of the tunnel.
        while let Some(tunnel) = self.tunnels.get(channel) {
            match tunnel.connection.read(&mut data) {
                Ok(None) => break,
                Ok(Some(Event::AllWritable)) => tunnel.windows_opened = true,
                Ok(Some(event)) => payload_bytes += self.on_event(reactor, channel, event, &mut data.0),
                Err(error) => {
                    tunnel.send_output(&mut self.link, &mut self.scratch);
                    self.complain(&error);
                    self.lose_tunnel(channel);
                }
            }
            if self.tally.dials >= self.sends.dial_limit
                && data.remaining() > 0
                && let Some(leftover) = Leftover::copy_of(channel, data.0.clone())
            {
                self.tally.arrived_bytes -= data.remaining() as u64;
                self.sends.leftover = Some(leftover);
                break;
            }
        }
        payload_bytes
    }

    /// Says how many bytes of `data` it passed on unseen.
    fn on_event(
        &mut self,
        reactor: &mut Reactor,
        channel: Channel,
        event: Event<Tag>,
        data: &mut Cursor<'_>,
    ) -> usize {
        if let Event::Data { tag: Tag::Splice(_) | Tag::Flow(_), bytes } = event {
            self.tally.payloads += 1;
            self.tally.payload_bytes += bytes as u64;
        }
        match event {
            Event::Data { tag: Tag::Splice(key), bytes } => {
                let unseen = self.on_payload(reactor, key, data, bytes);
                self.run_sends_if_full(reactor);
                return unseen;
            }
            Event::Writable { tag: Tag::Splice(key) } => self.change(key, |_| {}),
            Event::End { tag: Tag::Splice(key) } => {
                self.change(key, |splice| splice.closing.stream_ended = true)
            }
            Event::Reset { tag: Tag::Splice(key), .. } => self.fail_stream(key),
            Event::Answer { tag: Tag::Splice(key), status: 200..300 } => self.answer_request(key, status::OK),
            Event::Answer { tag: Tag::Splice(key), status: status @ 300.. } => {
                self.counters.refused_total += 1;
                self.answer_request(key, status);
                self.change(key, |splice| splice.lent.iter_mut().for_each(|lent| lent.is_refused = true));
                self.fail_stream(key);
            }
            Event::Data { tag: Tag::Flow(index), bytes } => self.on_capsules(reactor, index, data, bytes),
            Event::Writable { tag: Tag::Flow(index) } => self.offer_backlog(index),
            Event::Answer { tag: Tag::Flow(index), status: status @ 300.. } => {
                self.end_flow(index, Some(status))
            }
            Event::Reset { tag: Tag::Flow(index), .. } => self.end_flow(index, Some(status::BAD_GATEWAY)),
            Event::End { tag: Tag::Flow(index) } => self.end_flow(index, None),
            Event::Data { tag: Tag::Idle(index), bytes } => {
                data.skip(bytes);
                self.spoil_idle(channel, index);
            }
            Event::End { tag: Tag::Idle(index) } | Event::Reset { tag: Tag::Idle(index), .. } => {
                self.spoil_idle(channel, index)
            }
            Event::Request { id, authority } => self.on_request(reactor, channel, id, &authority),
            Event::Ready => self.on_ready(channel),
            Event::GoAway { .. } => self.prepare_successor(),
            Event::Data { tag: Tag::Control, bytes } => self.on_control_bytes(data, bytes),
            Event::End { tag: Tag::Control }
            | Event::Reset { tag: Tag::Control, .. }
            | Event::Answer { tag: Tag::Control, status: 300.. } => self.end_session(None),
            // An agent that knows of knocks does not answer, but closes the tunnel.
            Event::Answer { tag: Tag::Knock, .. }
            | Event::Data { tag: Tag::Knock, .. }
            | Event::End { tag: Tag::Knock }
            | Event::Reset { tag: Tag::Knock, .. } => self.lose_tunnel(channel),
            Event::Answer { .. } | Event::Writable { .. } | Event::AllWritable | Event::Pong(_) => {}
        }
        0
    }

    fn change(&mut self, key: Key, change: impl FnOnce(&mut Splice)) {
        if let Some(splice) = self.splices.touch(key) {
            change(splice);
        }
    }

    pub(super) fn fail_stream(&mut self, key: Key) {
        self.answer_request(key, status::BAD_GATEWAY);
        self.change(key, |splice| splice.closing.stream_failed = true);
    }

    fn on_request(&mut self, reactor: &mut Reactor, channel: Channel, id: StreamId, authority: &str) {
        match (self.role, Target::parse(authority)) {
            (Role::Proxy { .. }, _) if authority == AUTHORITY => self.accept_control(channel, id),
            (Role::Agent, _) if authority == KNOCK_AUTHORITY => self.on_knock(),
            (Role::Agent, Some(Target::Loopback(port))) => self.dial_app(reactor, channel, id, port),
            (Role::Agent, Some(Target::LoopbackUdp(port))) => {
                self.accept_loopback_flow(reactor, channel, id, port)
            }
            (Role::Proxy { .. }, Some(target)) => self.admit(reactor, channel, id, target),
            _ if self.take_offer(reactor, channel, id, authority) => {}
            _ => self.refuse(channel, id, status::FORBIDDEN),
        }
    }

    fn dial_app(&mut self, reactor: &mut Reactor, channel: Channel, id: StreamId, port: u16) {
        let key = self.splices.next_key(reactor.next_generation());
        let Some((key, (dial, socket))) =
            key.and_then(|key| Some((key, Dial::start(port, &mut self.dial_guard)?)))
        else {
            return self.refuse(channel, id, status::BAD_GATEWAY);
        };
        self.tunnels.connection(channel).expect("it has just made a request").accept(id, Tag::Splice(key));
        self.splices.insert(key, Conduit::Socket(socket), channel, id).dial = Some(dial);
        self.counters.opened_total += 1;
        // The dial is nearly always over already, and the bytes that follow the request need not be copied.
        self.advance_dial(reactor, key);
    }

    pub(super) fn refuse(&mut self, channel: Channel, id: StreamId, status: u16) {
        if let Some(connection) = self.tunnels.connection(channel) {
            connection.answer(id, status);
        }
        self.counters.refused_total += 1;
    }
}
