//! One stream connection: its state and its credit. It sees headers only.

use crate::limits::BUF_ALLOC;
use crate::packet::{Address, Header, TYPE_STREAM, op, shutdown};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Our `REQUEST` is still to be sent.
    Dialling,
    /// It is sent, and unanswered.
    Waiting,
    /// Our `RESPONSE` is still to be sent.
    Answering,
    Open,
}

/// What a packet did to its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Nothing,
    /// The peer took our request.
    Opened,
    /// The payload is the stream's next bytes.
    Data,
    /// The peer will send no more, but may still receive.
    Ended,
    /// The connection is over. Unless the peer reset it, it is owed an `RST`.
    Closed {
        owes_reset: bool,
    },
}

#[derive(Debug)]
pub struct Connection {
    local: Address,
    peer: Address,
    state: State,
    /// Payload bytes sent, and the peer's last word on its buffer. The counters wrap.
    tx_cnt: u32,
    peer_buf_alloc: u32,
    peer_fwd_cnt: u32,
    /// Payload bytes received, and that count as the peer last heard it.
    fwd_cnt: u32,
    reported_fwd_cnt: u32,
    /// `SHUTDOWN` flags: ours, those of them that are sent, and the peer's.
    shutdown: u32,
    reported_shutdown: u32,
    peer_shutdown: u32,
    owes_credit_update: bool,
    owes_credit_request: bool,
    /// We have asked for credit, and sent no payload since.
    asked_for_credit: bool,
}

impl Connection {
    pub fn dial(local: Address, peer: Address) -> Self {
        Self {
            local,
            peer,
            state: State::Dialling,
            tx_cnt: 0,
            peer_buf_alloc: 0,
            peer_fwd_cnt: 0,
            fwd_cnt: 0,
            reported_fwd_cnt: 0,
            shutdown: 0,
            reported_shutdown: 0,
            peer_shutdown: 0,
            owes_credit_update: false,
            owes_credit_request: false,
            asked_for_credit: false,
        }
    }

    pub fn accept(request: &Header) -> Self {
        Self {
            state: State::Answering,
            peer_buf_alloc: request.buf_alloc,
            ..Self::dial(request.dst, request.src)
        }
    }

    /// Whether a packet from the peer belongs to this connection.
    pub fn matches(&self, header: &Header) -> bool {
        header.dst == self.local && header.src == self.peer
    }

    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Whether we have shut both directions, and only wait for the peer's `RST`.
    pub fn is_closing(&self) -> bool {
        self.shutdown == shutdown::BOTH
    }

    pub fn handle(&mut self, header: &Header) -> Effect {
        (self.peer_buf_alloc, self.peer_fwd_cnt) = (header.buf_alloc, header.fwd_cnt);
        match (self.state, header.op) {
            (_, op::RST) => Effect::Closed { owes_reset: false },
            (State::Waiting, op::RESPONSE) => {
                self.state = State::Open;
                Effect::Opened
            }
            (State::Open, op::RW) if self.may_receive(header.len) => {
                self.fwd_cnt = self.fwd_cnt.wrapping_add(header.len);
                self.owes_credit_update |= self.fwd_cnt.wrapping_sub(self.reported_fwd_cnt) >= BUF_ALLOC / 4;
                if self.shutdown & shutdown::RECEIVE == 0 { Effect::Data } else { Effect::Nothing }
            }
            (State::Open, op::CREDIT_UPDATE) => Effect::Nothing,
            (State::Open, op::CREDIT_REQUEST) => {
                self.owes_credit_update = true;
                Effect::Nothing
            }
            (State::Open, op::SHUTDOWN) => self.on_shutdown(header.flags & shutdown::BOTH),
            _ => Effect::Closed { owes_reset: true },
        }
    }

    fn may_receive(&self, bytes: u32) -> bool {
        let credit = BUF_ALLOC - self.fwd_cnt.wrapping_sub(self.reported_fwd_cnt);
        self.peer_shutdown & shutdown::SEND == 0 && bytes <= credit
    }

    fn on_shutdown(&mut self, flags: u32) -> Effect {
        let fresh = flags & !self.peer_shutdown;
        self.peer_shutdown |= flags;
        if self.peer_shutdown == shutdown::BOTH {
            Effect::Closed { owes_reset: true }
        } else if fresh == shutdown::SEND {
            Effect::Ended
        } else {
            Effect::Nothing
        }
    }

    /// How many payload bytes may be sent now.
    pub fn credit(&self) -> usize {
        if !self.is_open()
            || self.shutdown & shutdown::SEND != 0
            || self.peer_shutdown & shutdown::RECEIVE != 0
        {
            return 0;
        }
        // A buffer that shrank, or a count from the future, leaves no credit.
        self.peer_buf_alloc.saturating_sub(self.tx_cnt.wrapping_sub(self.peer_fwd_cnt)) as usize
    }

    /// Has the peer asked for its credit, once for each time that it runs out.
    pub fn ask_for_credit(&mut self) {
        self.owes_credit_request |= self.is_open() && !std::mem::replace(&mut self.asked_for_credit, true);
    }

    /// Has the peer told our credit. A peer that has forgotten the connection answers with `RST`.
    pub fn announce(&mut self) {
        self.owes_credit_update = true;
    }

    /// Gives up the directions in `flags`.
    pub fn shut_down(&mut self, flags: u32) {
        self.shutdown |= flags;
    }

    pub fn owes_packet(&self) -> bool {
        match self.state {
            State::Dialling | State::Answering => true,
            State::Waiting => false,
            State::Open => {
                self.owes_credit_update || self.owes_credit_request || self.shutdown != self.reported_shutdown
            }
        }
    }

    /// The packet that [`owes_packet`](Self::owes_packet) speaks of. It must be sent.
    pub fn owed_packet(&mut self) -> Header {
        match self.state {
            State::Dialling => {
                self.state = State::Waiting;
                self.header(op::REQUEST)
            }
            State::Answering => {
                self.state = State::Open;
                self.header(op::RESPONSE)
            }
            _ if std::mem::take(&mut self.owes_credit_update) => self.header(op::CREDIT_UPDATE),
            _ if std::mem::take(&mut self.owes_credit_request) => self.header(op::CREDIT_REQUEST),
            _ => {
                self.reported_shutdown = self.shutdown;
                Header { flags: self.shutdown, ..self.header(op::SHUTDOWN) }
            }
        }
    }

    /// The header for `bytes` of payload, within [`credit`](Self::credit). It must be sent. With no payload it is
    /// a credit update, which is harmless at any time.
    pub fn data_packet(&mut self, bytes: usize) -> Header {
        if bytes == 0 {
            return self.header(op::CREDIT_UPDATE);
        }
        self.asked_for_credit = false;
        self.tx_cnt = self.tx_cnt.wrapping_add(bytes as u32);
        Header { len: bytes as u32, ..self.header(op::RW) }
    }

    pub fn reset_packet(mut self) -> Header {
        self.header(op::RST)
    }

    fn header(&mut self, op: u16) -> Header {
        self.reported_fwd_cnt = self.fwd_cnt;
        let (src, dst) = (self.local, self.peer);
        Header {
            src,
            dst,
            len: 0,
            kind: TYPE_STREAM,
            op,
            flags: 0,
            buf_alloc: BUF_ALLOC,
            fwd_cnt: self.fwd_cnt,
        }
    }
}
