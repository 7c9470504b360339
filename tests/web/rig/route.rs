//! One way of reaching a guest's port.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use super::{Message, Wire};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// The gateway, by `Host: <id>-<port>.<domain>`.
    Host,
    /// The gateway, by `OpenSandbox-Ingress-To`.
    Header,
    /// The gateway, by `/<id>/<port>`.
    Uri,
    /// The API's `/v1/sandboxes/<id>/expose/<port>`.
    Expose,
    /// The sandbox's own `/proxy/<port>`.
    ProxyPort,
}

pub const WAYS: [Way; 5] = [Way::Host, Way::Header, Way::Uri, Way::Expose, Way::ProxyPort];

#[derive(Clone, Debug)]
pub struct Route {
    pub way: Way,
    pub address: SocketAddr,
    pub host: String,
    pub prefix: String,
    /// Sent with every request, after `Host`.
    pub fields: Vec<String>,
    is_narrow: bool,
}

impl Route {
    pub fn to(address: SocketAddr) -> Self {
        Self {
            way: Way::Uri,
            address,
            host: address.to_string(),
            prefix: String::new(),
            fields: Vec::new(),
            is_narrow: false,
        }
    }

    pub fn with_field(&self, field: &str) -> Self {
        Self { fields: [&self.fields[..], &[field.to_owned()]].concat(), ..self.clone() }
    }

    pub fn with_host(&self, host: &str) -> Self {
        Self { host: host.to_owned(), ..self.clone() }
    }

    pub fn with_prefix(&self, prefix: &str) -> Self {
        Self { prefix: prefix.to_owned(), ..self.clone() }
    }

    /// Its clients have a slow network's small segments and buffers, so that the proxy's sends are cut short.
    pub fn narrow(&self) -> Self {
        Self { is_narrow: true, ..self.clone() }
    }

    pub fn origin(&self) -> String {
        format!("http://{}", self.host)
    }

    pub fn head(&self, method: &str, target: &str, fields: &[&str]) -> String {
        let fields = self.fields.iter().map(String::as_str).chain(fields.iter().copied());
        let fields = String::from_iter(fields.map(|field| format!("{field}\r\n")));
        format!("{method} {}{target} HTTP/1.1\r\nHost: {}\r\n{fields}\r\n", self.prefix, self.host)
    }

    pub fn get(&self, target: &str, fields: &[&str]) -> String {
        self.head("GET", target, fields)
    }

    pub fn post(&self, target: &str, body: &str) -> String {
        self.head("POST", target, &[&format!("Content-Length: {}", body.len())]) + body
    }

    /// A GET in HTTP/1.0.
    pub fn old_get(&self, target: &str, fields: &[&str]) -> String {
        self.get(target, fields).replacen(" HTTP/1.1\r\n", " HTTP/1.0\r\n", 1)
    }

    #[track_caller]
    pub fn dial(&self) -> Wire {
        self.dial_from(1)
    }

    /// Connects from `127.0.0.<last_byte>`.
    #[track_caller]
    pub fn dial_from(&self, last_byte: u8) -> Wire {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        if last_byte != 1 {
            socket.bind(&SocketAddr::from(([127, 0, 0, last_byte], 0)).into()).unwrap();
        }
        if self.is_narrow {
            socket.set_tcp_mss(536).unwrap();
            socket.set_recv_buffer_size(8 << 10).unwrap();
        }
        socket.connect(&self.address.into()).unwrap();
        Wire::new(socket.into())
    }

    /// The answer to a request with no body, on a connection of its own.
    #[track_caller]
    pub fn call(&self, method: &str, target: &str, fields: &[&str]) -> Message {
        self.dial().ask(self.head(method, target, fields))
    }

    #[track_caller]
    pub fn fetch(&self, target: &str, fields: &[&str]) -> Message {
        self.call("GET", target, fields)
    }

    /// A GET as the [`Mirror`](super::Mirror) behind this route saw it.
    #[track_caller]
    pub fn seen(&self, target: &str, fields: &[&str]) -> Message {
        self.fetch(target, fields).mirrored()
    }
}
