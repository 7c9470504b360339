//! The control stream's bytes, in and out.

use ringway_tunnel::StreamId;
use ringway_tunnel::control::{Decoder, Message};
use ringway_tunnel::limits::BASE_WINDOW_BYTES;
use ringway_vsock::{Channel, Cursor, Link};

use super::{Notice, Relay, Role};
use crate::limits::MAX_CONTROL_BACKLOG_BYTES;

pub(super) struct Control {
    pub(super) channel: Channel,
    stream: StreamId,
    decoder: Decoder,
    /// Bytes that the stream's window has had no room for.
    backlog: Vec<u8>,
    is_greeted: bool,
    owes_window: bool,
}

impl Control {
    pub(super) fn new(channel: Channel, stream: StreamId) -> Self {
        Self {
            channel,
            stream,
            decoder: Decoder::default(),
            backlog: Vec::new(),
            is_greeted: false,
            owes_window: false,
        }
    }
}

impl<L: Link> Relay<L> {
    /// Sends a message, unless there is no session or the peer has not read the earlier ones.
    pub fn send(&mut self, message: &Message) -> bool {
        let Some(control) = &mut self.session.control else { return false };
        if control.backlog.len() + self.tunnels.connection(control.channel).map_or(0, |it| it.output().len())
            >= MAX_CONTROL_BACKLOG_BYTES
        {
            return false;
        }
        control.backlog.extend(message.encode());
        self.write_backlog();
        true
    }

    pub(super) fn on_control_bytes(&mut self, data: &mut Cursor<'_>, bytes: usize) {
        let (mut copy, mut messages) = (Vec::new(), Vec::new());
        data.append_to(bytes, &mut copy);
        let Some(control) = &mut self.session.control else { return };
        control.owes_window = true;
        if let Err(error) = control.decoder.feed(&copy, |message| messages.push(message)) {
            self.complain(&error);
            return self.end_session(None);
        }
        for message in messages {
            let Some(control) = &mut self.session.control else { return };
            match (message, std::mem::replace(&mut control.is_greeted, true)) {
                (Message::Hello { .. }, false) => self.on_hello(),
                (Message::Hello { .. } | Message::Unknown, true) => {}
                (Message::LimitWrites { bytes }, true) if matches!(self.role, Role::Agent) => {
                    self.link.limit_writes(Some(bytes))
                }
                (message, true) => self.notices.push_back(Notice::Message(message)),
                (_, false) => {
                    self.complain(&"the first control message is not hello");
                    self.end_session(None);
                }
            }
        }
    }

    /// The window is renewed only here, once a turn, which bounds the notices that a turn can make.
    pub(super) fn tend_control(&mut self) {
        self.write_backlog();
        if let Some(control) = &mut self.session.control
            && std::mem::take(&mut control.owes_window)
            && let Some(connection) = self.tunnels.connection(control.channel)
            && let Some(outstanding) = connection.receive_window(control.stream)
            && outstanding <= BASE_WINDOW_BYTES / 2
        {
            connection.grant(control.stream, BASE_WINDOW_BYTES - outstanding);
        }
    }

    fn write_backlog(&mut self) {
        if let Some(control) = self.session.control.as_mut().filter(|control| !control.backlog.is_empty())
            && let Some(connection) = self.tunnels.connection(control.channel)
        {
            control.backlog.drain(..connection.write(control.stream, &control.backlog));
        }
    }
}
