//! Which resolvers are upstream.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;
use std::{fs, io};

use resolv_conf::{Config, ScopedIp};

use crate::limits::{MAX_SERVERS, RESOLV_CONF_LIFE};
use crate::lock;

const PORT: u16 = 53;

#[derive(Default)]
struct State {
    servers: Vec<SocketAddr>,
    read_at: Option<Instant>,
    /// The last to answer, so that a dead server delays one lookup and not each.
    preferred: Option<SocketAddr>,
}

pub struct Servers {
    file: Option<PathBuf>,
    state: Mutex<State>,
}

impl Servers {
    pub fn fixed(server: SocketAddr) -> Self {
        Self { file: None, state: Mutex::new(State { servers: vec![server], ..State::default() }) }
    }

    pub fn from_file(resolv_conf: PathBuf) -> Self {
        Self { file: Some(resolv_conf), state: Mutex::default() }
    }

    /// In the order to ask them.
    pub fn list(&self, now: Instant) -> Vec<SocketAddr> {
        let mut state = lock(&self.state);
        let is_stale = state.read_at.is_none_or(|at| now.duration_since(at) >= RESOLV_CONF_LIFE);
        if let Some(file) = self.file.as_ref().filter(|_| is_stale) {
            let servers = match fs::read(file) {
                Ok(text) => parse(&text),
                Err(error) if error.kind() == io::ErrorKind::NotFound => parse(b""),
                Err(_) => state.servers.clone(),
            };
            let preferred = state.preferred.filter(|_| servers == state.servers);
            *state = State { servers, read_at: Some(now), preferred };
        }
        let mut servers = state.servers.clone();
        servers.sort_by_key(|server| Some(*server) != state.preferred);
        servers
    }

    pub fn prefer(&self, server: SocketAddr) {
        lock(&self.state).preferred = Some(server);
    }
}

/// As the C library does, this skips the lines that it does not know, and with no server asks the host itself.
fn parse(text: &[u8]) -> Vec<SocketAddr> {
    let listed = Config::parse_with_errors(text).0.nameservers;
    let servers = listed.into_iter().take(MAX_SERVERS).map(|server| match server {
        ScopedIp::V4(address) => SocketAddr::from((address, PORT)),
        ScopedIp::V6(address, zone) => {
            SocketAddrV6::new(address, PORT, 0, zone.as_deref().and_then(interface).unwrap_or(0)).into()
        }
    });
    let servers: Vec<_> = servers.collect();
    if servers.is_empty() { vec![(Ipv4Addr::LOCALHOST, PORT).into()] } else { servers }
}

fn interface(zone: &str) -> Option<u32> {
    zone.parse().ok().or_else(|| {
        let any_socket = std::os::unix::net::UnixDatagram::unbound().ok()?;
        rustix::net::netdevice::name_to_index(any_socket, zone).ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_is_followed_and_the_last_to_answer_is_asked_first() {
        let folder = tempfile::tempdir().unwrap();
        let (path, start) = (folder.path().join("resolv.conf"), Instant::now());
        let servers = Servers::from_file(path.clone());
        let list = |turn| {
            Vec::from_iter(servers.list(start + RESOLV_CONF_LIFE * turn).iter().map(|s| s.to_string()))
        };
        assert_eq!(list(0), ["127.0.0.1:53"]);

        let text = "# a\nnameserver 192.0.2.1\noptions novel\nnameserver oops\nnameserver 2001:db8::1%lo\n";
        fs::write(&path, format!("{text}nameserver 192.0.2.3 # c\nnameserver 192.0.2.4\n")).unwrap();
        assert_eq!(list(1), ["192.0.2.1:53", "[2001:db8::1%1]:53", "192.0.2.3:53"]);
        servers.prefer("192.0.2.3:53".parse().unwrap());
        assert_eq!(list(2), ["192.0.2.3:53", "192.0.2.1:53", "[2001:db8::1%1]:53"]);

        fs::write(&path, "nameserver 192.0.2.9\nnameserver 192.0.2.3").unwrap();
        assert_eq!(list(3), ["192.0.2.9:53", "192.0.2.3:53"]);
    }
}
