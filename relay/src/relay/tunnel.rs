//! An HTTP/2 connection on a channel of the link.

use std::collections::VecDeque;

use ringway_tunnel::Connection;
use ringway_vsock::{Channel, Cursor, Link, Need, Span};

use super::ready::Ready;
use crate::splice::Key;

/// What a stream is joined to.
#[derive(Clone, Copy, Debug)]
pub(super) enum Tag {
    Control,
    Knock,
    Splice(Key),
    /// It waits in the pool, at this index.
    Idle(u32),
    /// The UDP session of this index.
    Flow(usize),
}

pub(super) struct Tunnel {
    pub(super) channel: Channel,
    pub(super) connection: Connection<Tag>,
    pub(super) is_dialled: bool,
    /// The channel is open, and has not refused a claim since it last reported room.
    pub(super) has_room: bool,
    /// Every stream's send window may have opened.
    pub(super) windows_opened: bool,
    /// The splices whose sockets have something to give.
    pub(super) ready: Ready,
    /// The splices whose filters have.
    pub(super) backlog: VecDeque<Key>,
    /// The UDP sessions that have.
    pub(super) datagrams: VecDeque<usize>,
}

impl Tunnel {
    pub(super) fn new(channel: Channel, is_dialled: bool) -> Self {
        let connection = if is_dialled { Connection::client() } else { Connection::server() };
        Self {
            channel,
            connection,
            is_dialled,
            has_room: !is_dialled,
            windows_opened: false,
            ready: Ready::default(),
            backlog: VecDeque::new(),
            datagrams: VecDeque::new(),
        }
    }

    pub(super) fn has_work(&self) -> bool {
        let is_awaited = !(self.ready.is_empty() && self.backlog.is_empty() && self.datagrams.is_empty());
        let is_idle = !is_awaited && self.connection.output().is_empty();
        self.connection.has_event() || (self.has_room && !is_idle)
    }

    /// Copies the frames that the connection has made into the link, as far as one claim goes. `spans` is scratch space.
    /// Says how many bytes had to move up behind them.
    pub(super) fn send_output(&mut self, link: &mut impl Link, spans: &mut Vec<Span>) -> u64 {
        if self.has_room && !self.connection.output().is_empty() {
            let output = self.connection.output();
            spans.clear();
            let bytes =
                link.claim(self.channel, Need { least: 1, enough: output.len(), most: output.len() }, spans);
            Cursor::new(spans).copy_from(&output[..bytes]);
            link.commit(self.channel, &[bytes]);
            self.connection.consume_output(bytes);
            self.has_room = bytes > 0;
        }
        if self.has_room { self.connection.output().len() as u64 } else { 0 }
    }
}

/// There are two, and for a while after a roll-over a few more.
#[derive(Default)]
pub(super) struct Tunnels(pub(super) Vec<Tunnel>);

impl Tunnels {
    pub(super) fn get(&mut self, channel: Channel) -> Option<&mut Tunnel> {
        self.0.iter_mut().find(|tunnel| tunnel.channel == channel)
    }

    pub(super) fn connection(&mut self, channel: Channel) -> Option<&mut Connection<Tag>> {
        self.get(channel).map(|tunnel| &mut tunnel.connection)
    }

    pub(super) fn remove(&mut self, channel: Channel) -> Option<Tunnel> {
        let position = self.0.iter().position(|tunnel| tunnel.channel == channel)?;
        Some(self.0.remove(position))
    }
}
