//! A user of a `Connection` that behaves as the relay does: it sends only when told that it may, and renews a
//! window only while the stream is being read.

use ringway_tunnel::{Budget, Code, Connection, ConnectionError, Event, StreamId, Window};

/// One end's record of a stream. Its index is the stream's tag.
pub struct Flow {
    pub id: StreamId,
    pub authority: String,
    pub status: Option<u16>,
    /// Everything queued so far, and how much of it has left.
    pub outgoing: Vec<u8>,
    pub sent_bytes: usize,
    /// End our half once `outgoing` has left.
    pub closing: bool,
    pub received: Vec<u8>,
    pub ended: bool,
    pub reset: Option<Code>,
    pub stalled: bool,
    /// How much of `received` came since the reader stalled.
    pub unread_bytes: usize,
    pub window: Window,
    waits_for_window: bool,
}

impl Flow {
    fn new(id: StreamId, authority: String, status: Option<u16>) -> Self {
        Self {
            id,
            authority,
            status,
            outgoing: Vec::new(),
            sent_bytes: 0,
            closing: false,
            received: Vec::new(),
            ended: false,
            reset: None,
            stalled: false,
            unread_bytes: 0,
            window: Window::default(),
            waits_for_window: false,
        }
    }

    /// Whether the stream was neither refused nor reset.
    pub fn is_sound(&self) -> bool {
        self.reset.is_none() && self.status.is_none_or(|status| status == 200)
    }
}

/// As a server it answers each request with the status that the authority's port spells.
pub struct End {
    pub connection: Connection<usize>,
    pub flows: Vec<Flow>,
    /// The events that are about no one stream.
    pub notices: Vec<Event<usize>>,
    pub budget: Budget,
    /// Bytes on their way to the peer.
    pub wire: Vec<u8>,
}

impl End {
    pub fn new(connection: Connection<usize>) -> Self {
        Self {
            connection,
            flows: Vec::new(),
            notices: Vec::new(),
            budget: Budget::default(),
            wire: Vec::new(),
        }
    }

    pub fn open(&mut self, port: u16) -> &mut Flow {
        let authority = format!("localhost:{port}");
        let id = self.connection.open(&authority, self.flows.len()).expect("opening a stream");
        self.flows.push_mut(Flow::new(id, authority, None))
    }

    pub fn reset(&mut self, tag: usize, code: Code) {
        self.connection.reset(self.flows[tag].id, code);
        self.flows[tag].reset.get_or_insert(code);
    }

    pub fn live_streams(&self) -> usize {
        self.connection.tags().count()
    }

    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<(), ConnectionError> {
        while let Some(event) = self.connection.read(&mut bytes)? {
            match event {
                Event::Request { id, authority } => {
                    let port = authority.strip_prefix("localhost:").and_then(|port| port.parse().ok());
                    let status = port.filter(|port| (200..600).contains(port)).unwrap_or(403);
                    self.connection.accept(id, self.flows.len());
                    self.connection.answer(id, status);
                    self.flows.push(Flow::new(id, authority, Some(status)));
                }
                Event::Answer { tag, status } => assert_eq!(self.live(tag).status.replace(status), None),
                Event::Data { tag, bytes: count } => {
                    let flow = self.live(tag);
                    assert!(!flow.ended, "data after the end");
                    flow.received.extend_from_slice(bytes.split_off(..count).expect("the payload is there"));
                    flow.window.note_delivery(count);
                    flow.unread_bytes += if flow.stalled { count } else { 0 };
                }
                Event::End { tag } => assert!(!std::mem::replace(&mut self.live(tag).ended, true)),
                Event::Reset { tag, code } => self.live(tag).reset = Some(code),
                Event::Writable { tag } => self.live(tag).waits_for_window = false,
                Event::AllWritable => self.flows.iter_mut().for_each(|flow| flow.waits_for_window = false),
                Event::Ready | Event::Pong(_) | Event::GoAway { .. } => self.notices.push(event),
            }
        }
        assert!(bytes.is_empty(), "`read` gave up with bytes left");
        Ok(())
    }

    fn live(&mut self, tag: usize) -> &mut Flow {
        assert!(self.flows[tag].is_sound(), "an event for a stream that is gone");
        &mut self.flows[tag]
    }

    /// Moves all that may be sent to the wire, in frames of at most `frame_bytes`.
    pub fn pump(&mut self, frame_bytes: usize) {
        if self.connection.has_event() {
            self.feed(&[]).expect("no bytes break no rule");
        }
        for tag in 0..self.flows.len() {
            self.renew_window(tag);
            self.send(tag, frame_bytes);
        }
        self.flush();
    }

    fn renew_window(&mut self, tag: usize) {
        let flow = &mut self.flows[tag];
        match self.connection.receive_window(flow.id) {
            Some(outstanding) if !flow.stalled && flow.window.is_due(outstanding) => {
                self.connection.grant(flow.id, flow.window.renew(outstanding, usize::MAX, &mut self.budget));
            }
            None if !flow.stalled => flow.window.release(&mut self.budget),
            _ => {}
        }
    }

    fn send(&mut self, tag: usize, frame_bytes: usize) {
        self.flush();
        let flow = &mut self.flows[tag];
        while flow.sent_bytes < flow.outgoing.len() && !flow.waits_for_window {
            // Like a socket's reader, reserve without knowing how much there is.
            let reserved = self.connection.reserve(flow.id, frame_bytes);
            flow.waits_for_window = reserved == 0;
            if reserved > 0 {
                let used = reserved.min(flow.outgoing.len() - flow.sent_bytes);
                self.wire.extend_from_slice(&self.connection.commit(flow.id, reserved, used));
                self.wire.extend_from_slice(&flow.outgoing[flow.sent_bytes..][..used]);
                flow.sent_bytes += used;
            }
        }
        if flow.closing && flow.sent_bytes == flow.outgoing.len() {
            self.connection.end(flow.id);
        }
    }

    fn flush(&mut self) {
        self.wire.extend_from_slice(self.connection.output());
        self.connection.consume_output(self.connection.output().len());
    }
}
