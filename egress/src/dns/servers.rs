//! The host's `resolv.conf`: which resolvers are upstream, and the search list.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;
use std::{fs, io};

use resolv_conf::{Config, ScopedIp};

use crate::limits::{MAX_SERVERS, RESOLV_CONF_LIFE};
use crate::lock;
use crate::name::Name;

const PORT: u16 = 53;

#[derive(Default)]
struct State {
    servers: Vec<SocketAddr>,
    search: Vec<Name>,
    read_at: Option<Instant>,
    /// The last to answer, so that a dead server delays one lookup and not each.
    preferred: Option<SocketAddr>,
}

pub struct Servers {
    /// Takes the place of the file's servers.
    fixed: Option<SocketAddr>,
    resolv_conf: PathBuf,
    state: Mutex<State>,
}

impl Servers {
    pub fn new(fixed: Option<SocketAddr>, resolv_conf: PathBuf) -> Self {
        Self { fixed, resolv_conf, state: Mutex::default() }
    }

    /// In the order to ask them.
    pub fn list(&self, now: Instant) -> Vec<SocketAddr> {
        if let Some(server) = self.fixed {
            return vec![server];
        }
        let state = self.current(now);
        let mut servers = state.servers.clone();
        servers.sort_by_key(|server| Some(*server) != state.preferred);
        servers
    }

    pub fn prefer(&self, server: SocketAddr) {
        lock(&self.state).preferred = Some(server);
    }

    /// The name of two labels or more that the search list would have made this one of. A guest that sees the
    /// host's files has the host's list.
    pub fn stem(&self, name: &Name, now: Instant) -> Option<Name> {
        let state = self.current(now);
        let stems = state
            .search
            .iter()
            .filter_map(|domain| name.as_str().strip_suffix(domain.as_str())?.strip_suffix('.'));
        let stem = stems.min_by_key(|stem| stem.len()).filter(|stem| stem.contains('.'))?;
        Name::parse(stem.as_bytes()).ok()
    }

    fn current(&self, now: Instant) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        if state.read_at.is_none_or(|at| now.duration_since(at) >= RESOLV_CONF_LIFE) {
            state.read_at = Some(now);
            match fs::read(&self.resolv_conf) {
                Ok(text) => state.take(&text),
                Err(error) if error.kind() == io::ErrorKind::NotFound => state.take(b""),
                Err(_) => {}
            }
        }
        state
    }
}

impl State {
    /// As the C library does, this skips the lines that it does not know, and with no server asks the host itself.
    fn take(&mut self, text: &[u8]) {
        let (config, _) = Config::parse_with_errors(text);
        let mut servers =
            Vec::from_iter(config.nameservers.iter().take(MAX_SERVERS).map(|server| {
                match server {
                    ScopedIp::V4(address) => SocketAddr::from((*address, PORT)),
                    ScopedIp::V6(address, zone) => {
                        SocketAddrV6::new(*address, PORT, 0, zone.as_deref().and_then(interface).unwrap_or(0))
                            .into()
                    }
                }
            }));
        if servers.is_empty() {
            servers.push((Ipv4Addr::LOCALHOST, PORT).into());
        }
        self.preferred.take_if(|_| servers != self.servers);
        self.servers = servers;
        let domains = config.get_last_search_or_domain();
        self.search = domains.filter_map(|domain| Name::parse(domain.as_bytes()).ok()).collect();
    }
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
        let servers = Servers::new(None, path.clone());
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

    #[test]
    fn a_stem_is_what_the_longest_search_domain_leaves() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "search . local Svc.Local.\n").unwrap();
        let servers = Servers::new(None, file.path().into());
        let stem = |name: &str| servers.stem(&Name::parse(name.as_bytes()).unwrap(), Instant::now());
        assert_eq!(stem("a.test.svc.local").unwrap().as_str(), "a.test");
        assert_eq!(["db.svc.local", "a.test.nonlocal", "a.b.test"].map(stem), [None, None, None]);
    }
}
