//! A UDP app, and its clients.

use std::net::{SocketAddr, UdpSocket};

use super::PATIENCE;

pub const UDP_ECHO_PORT: u16 = 7000;

/// A Python script that echoes datagrams on [`UDP_ECHO_PORT`] of `address`, and prints `ready` once it does.
/// It answers `who` with the sender's port.
pub fn udp_echo_server(address: &str) -> String {
    format!(
        "
import socket
app = socket.socket(socket.AF_INET6 if ':' in '{address}' else socket.AF_INET, socket.SOCK_DGRAM)
app.bind(('{address}', {UDP_ECHO_PORT}))
print('ready')
while True:
    data, sender = app.recvfrom(1 << 16)
    app.sendto(str(sender[1]).encode() if data == b'who' else data, sender)
"
    )
}

/// A socket that hears only from `address`, and on which a stall fails the test.
pub fn udp_client(address: SocketAddr) -> UdpSocket {
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.connect(address).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client
}

#[track_caller]
pub fn receive_datagram(client: &UdpSocket) -> Vec<u8> {
    let mut datagram = vec![0; 1 << 16];
    let length = client.recv(&mut datagram).expect("receive a datagram");
    datagram.truncate(length);
    datagram
}

#[track_caller]
pub fn assert_echoes_datagram(client: &UdpSocket, datagram: &[u8]) {
    client.send(datagram).unwrap();
    let echo = receive_datagram(client);
    assert!(echo == datagram, "{} bytes came back as {} others", datagram.len(), echo.len());
}
