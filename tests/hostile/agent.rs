//! The least of an agent, on a [`Machine`]: it says hello, and echoes each inbound stream.

use ringway_tunnel::control::{AUTHORITY, Message, VERSION};
use ringway_tunnel::{Connection, Event, StreamId};
use ringway_vsock::packet::{Header, op};

use crate::frontend::{TRANSMIT, header};
use crate::machine::{MAX_PAYLOAD, Machine};

pub struct Tunnel {
    /// That of each packet that we send on it, but for the length.
    pub header: Header,
    pub connection: Connection<Option<StreamId>>,
    /// Bytes that go before the connection's next.
    pub raw: Vec<u8>,
    is_open: bool,
}

pub struct Agent {
    pub machine: Machine,
    /// The one that it has dialled comes first, unless that is lost.
    pub tunnels: Vec<Tunnel>,
    pub control_stream: Option<StreamId>,
    /// Payload of inbound streams.
    pub echoed_bytes: usize,
    next_port: u32,
}

impl Agent {
    pub fn new(machine: Machine) -> Self {
        Self { machine, tunnels: Vec::new(), control_stream: None, echoed_bytes: 0, next_port: 2000 }
    }

    /// Starts a session in place of any other. The queue must have room.
    pub fn dial(&mut self) {
        let (mut header, mut connection) = (header(op::RW, 0), Connection::client());
        (header.src.port, self.next_port) = (self.next_port, self.next_port + 1);
        let stream = *self.control_stream.insert(connection.open(AUTHORITY, None).unwrap());
        connection.write(stream, &Message::Hello { version: VERSION }.encode());
        self.tunnels = vec![Tunnel { header, connection, raw: Vec::new(), is_open: false }];
        self.machine.offer_packet(Header { op: op::REQUEST, ..header }, &[]);
    }

    /// Whether the proxy has dialled back, and everything has been sent.
    pub fn is_settled(&self) -> bool {
        let is_flushed = |tunnel: &Tunnel| tunnel.raw.is_empty() && tunnel.connection.output().is_empty();
        self.tunnels.len() == 2 && self.tunnels.iter().all(is_flushed)
    }

    /// Reads what has come, and sends what there is room for.
    pub fn serve(&mut self) {
        for (header, payload) in self.machine.take_packets() {
            self.on_packet(header, &payload);
        }
        let room = self.machine.room();
        for tunnel in &mut self.tunnels {
            if !tunnel.is_open && tunnel.header.op == op::RESPONSE && self.machine.room() > 0 {
                self.machine.offer_packet(tunnel.header, &[]);
                (tunnel.header.op, tunnel.is_open) = (op::RW, true);
            }
            tunnel.raw.extend(tunnel.connection.output());
            tunnel.connection.consume_output(tunnel.connection.output().len());
            while tunnel.is_open && !tunnel.raw.is_empty() && self.machine.room() > 0 {
                let length = tunnel.raw.len().min(MAX_PAYLOAD);
                self.machine
                    .offer_packet(Header { len: length as u32, ..tunnel.header }, &tunnel.raw[..length]);
                tunnel.raw.drain(..length);
            }
        }
        if room > 0 {
            self.machine.kick(TRANSMIT);
        }
    }

    fn on_packet(&mut self, packet: Header, mut payload: &[u8]) {
        let place =
            self.tunnels.iter().position(|it| (it.header.src, it.header.dst) == (packet.dst, packet.src));
        match (packet.op, place) {
            (op::REQUEST, _) => self.tunnels.push(Tunnel {
                header: Header { src: packet.dst, dst: packet.src, ..header(op::RESPONSE, 0) },
                connection: Connection::server(),
                raw: Vec::new(),
                is_open: false,
            }),
            (op::RESPONSE, Some(place)) => self.tunnels[place].is_open = true,
            (op::RST | op::SHUTDOWN, Some(place)) => drop(self.tunnels.remove(place)),
            (op::RW, Some(place)) => {
                let connection = &mut self.tunnels[place].connection;
                // After frames that the connection did not make itself, it may not understand the answers.
                while let Ok(Some(event)) = connection.read(&mut payload) {
                    match event {
                        Event::Request { id, .. } => {
                            connection.accept(id, Some(id));
                            connection.answer(id, 200);
                        }
                        Event::Data { tag, bytes } => {
                            let data = payload.split_off(..bytes).unwrap();
                            self.echoed_bytes += tag.map_or(0, |id| connection.write(id, data));
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
}
