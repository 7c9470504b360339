//! A resolver on loopback, over UDP and TCP.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{RData, Record};

use crate::guest::name;

#[derive(Clone)]
pub struct Asked {
    pub message: Message,
    pub name: String,
    /// None over TCP.
    pub from: Option<SocketAddr>,
}

impl Asked {
    /// From records written `owner=address` and `owner=alias`.
    pub fn reply(&self, records: &str) -> Message {
        let mut reply = Message::response(self.message.id, OpCode::Query);
        reply.add_queries(self.message.queries.clone());
        reply.add_answers(records.split_whitespace().map(record));
        reply
    }

    pub fn error(&self, code: ResponseCode) -> Message {
        let mut reply = self.reply("");
        reply.metadata.response_code = code;
        reply
    }
}

pub fn record(text: &str) -> Record {
    let (owner, data) = text.split_once('=').unwrap();
    let data = data.parse::<IpAddr>().map_or_else(|_| RData::CNAME(CNAME(name(data))), RData::from);
    Record::from_rdata(name(owner), 1, data)
}

pub fn wire(messages: impl IntoIterator<Item = Message>) -> Vec<Vec<u8>> {
    messages.into_iter().map(|message| message.to_vec().unwrap()).collect()
}

pub struct Upstream {
    pub address: SocketAddr,
    socket: Arc<UdpSocket>,
    asked: Arc<Mutex<Vec<Asked>>>,
}

impl Upstream {
    /// Gives each name its own records among these, and the CNAMEs' too.
    pub fn zone(records: &'static str) -> Self {
        Self::start(move |asked| match records.contains(&format!("{}=", asked.name)) {
            true => wire([asked.reply(records)]),
            false => wire([asked.error(ResponseCode::NXDomain)]),
        })
    }

    /// Sends all that `respond` gives, which may be nothing.
    pub fn start(respond: impl Fn(&Asked) -> Vec<Vec<u8>> + Send + Sync + 'static) -> Self {
        let (socket, listener) = crate::bench::wait_for("a port is free for both protocols", || {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            TcpListener::bind(socket.local_addr().unwrap()).ok().map(|listener| (Arc::new(socket), listener))
        });
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20).unwrap();
        let upstream =
            Self { address: socket.local_addr().unwrap(), socket: socket.clone(), asked: Arc::default() };
        let log = upstream.asked.clone();
        let over_udp = Arc::new(move |bytes: &[u8], from| {
            let message = Message::from_vec(bytes).unwrap();
            let name = message.queries[0].name.to_ascii().trim_end_matches('.').into();
            let asked = Asked { message, name, from };
            log.lock().unwrap().push(asked.clone());
            respond(&asked)
        });
        let over_tcp = over_udp.clone();
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok((length, from)) = socket.recv_from(&mut bytes) {
                over_udp(&bytes[..length], Some(from))
                    .iter()
                    .for_each(|reply| _ = socket.send_to(reply, from));
            }
        });
        thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let mut length = [0; 2];
                client.read_exact(&mut length).unwrap();
                let mut bytes = vec![0; u16::from_be_bytes(length).into()];
                client.read_exact(&mut bytes).unwrap();
                for reply in over_tcp(&bytes, None) {
                    client.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat()).unwrap();
                }
            }
        });
        upstream
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.asked.lock().unwrap().clone()
    }

    pub fn names(&self) -> Vec<String> {
        self.asked().into_iter().map(|asked| asked.name).collect()
    }

    /// For a query that was left waiting.
    pub fn answer_late(&self, asked: &Asked, records: &str) {
        self.socket.send_to(&asked.reply(records).to_vec().unwrap(), asked.from.unwrap()).unwrap();
    }
}
