//! A sandbox that runs the app, and may be deleted under its clients.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::RwLock;

use serde_json::json;

use crate::support::{Daemon, Sandbox, dial, python, udp_client};

const RAW_PORT: u16 = 7000;
const HTTP_PORT: u16 = 8000;

pub struct Site {
    sandbox: Sandbox,
    tcp: SocketAddr,
    udp: SocketAddr,
    /// Held while dialling, since a port that has been given up may be anybody's.
    is_doomed: RwLock<bool>,
}

impl Site {
    pub fn create(daemon: &Daemon, host_port: u16) -> Self {
        let port = host_port.to_string();
        let command = [&python(include_str!("app.py"))[..], &[&port]].concat();
        let sandbox = daemon.create(json!({ "command": command, "host_ports": [host_port] }));
        sandbox.wait_for_port(HTTP_PORT);
        let udp = sandbox.forward_with(json!({ "guest_port": RAW_PORT, "protocol": "udp" }));
        Self { tcp: sandbox.forward(RAW_PORT), udp, sandbox, is_doomed: RwLock::new(false) }
    }

    /// Its name at the gateway.
    pub fn host(&self) -> String {
        format!("{}-{HTTP_PORT}.localhost", self.sandbox.id)
    }

    pub fn is_doomed(&self) -> bool {
        *self.is_doomed.read().unwrap()
    }

    pub fn delete(&self) {
        *self.is_doomed.write().unwrap() = true;
        self.sandbox.delete();
    }

    pub fn dial(&self) -> io::Result<TcpStream> {
        self.while_alive(|| Ok(dial(self.tcp)))
    }

    /// Sends `datagram` from a new address.
    pub fn send(&self, datagram: &[u8]) -> io::Result<UdpSocket> {
        let client = udp_client(self.udp);
        self.while_alive(|| client.send(datagram))?;
        Ok(client)
    }

    fn while_alive<T>(&self, action: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let is_doomed = self.is_doomed.read().unwrap();
        if *is_doomed { Err(io::ErrorKind::NotConnected.into()) } else { action() }
    }
}

/// Starts the service that sandboxes reach on the host, and returns its port.
pub fn echo_on_the_host() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let _ = client.set_nodelay(true);
            std::thread::spawn(move || io::copy(&mut &client, &mut &client));
        }
    });
    port
}
