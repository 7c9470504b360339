//! A proxy with one guest, whose agent is connected.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::num::NonZeroUsize;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringway_agent::engine::{Engine, Transport};
use ringway_proxy::{Config, Counters, Guest, GuestConfig, Proxy};
use tempfile::TempDir;

/// No test waits this long unless it is failing.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await.expect("the proxy answers") })
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn start_proxy(cores: usize) -> Proxy {
    Proxy::start(Config { cores: NonZeroUsize::new(cores) }).unwrap()
}

pub fn bind() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

pub fn patient(socket: TcpStream) -> TcpStream {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket.set_nodelay(true).unwrap();
    socket
}

pub fn dial(address: SocketAddr) -> TcpStream {
    patient(TcpStream::connect(address).unwrap())
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    socket2::SockRef::from(listener).set_read_timeout(Some(PATIENCE)).unwrap();
    patient(listener.accept().unwrap().0)
}

pub fn add_guest(proxy: &Proxy, socket: &std::path::Path) -> Guest {
    let listener = UnixListener::bind(socket).unwrap();
    block_on(proxy.add_guest(GuestConfig { name: "test".into(), listener, require_sealed_memory: true }))
        .unwrap()
}

pub struct Rig {
    pub engine: Option<Engine>,
    pub guest: Guest,
    pub proxy: Arc<Proxy>,
    pub app: TcpListener,
    /// The forward to `app`.
    pub address: SocketAddr,
    folder: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        Self::on(Arc::new(start_proxy(1)))
    }

    pub fn on(proxy: Arc<Proxy>) -> Self {
        let mut rig = Self::without_agent(proxy);
        rig.start_agent();
        rig
    }

    pub fn without_agent(proxy: Arc<Proxy>) -> Self {
        let (folder, app) = (TempDir::new().unwrap(), bind());
        socket2::SockRef::from(&app).listen(4096).unwrap();
        let guest = add_guest(&proxy, &folder.path().join("socket"));
        let address = forward(&guest, app.local_addr().unwrap().port());
        Self { engine: None, guest, proxy, app, address, folder }
    }

    pub fn socket_path(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    pub fn start_agent(&mut self) {
        let before = self.guest.status().borrow().connections;
        self.engine = Some(Engine::start(Transport::VhostUser(self.socket_path()), |_| {}).unwrap());
        block_on(self.guest.status().wait_for(|status| status.connections > before)).unwrap();
    }

    /// The client's and the app's ends of a new connection.
    pub fn pair(&self) -> (TcpStream, TcpStream) {
        (dial(self.address), accept(&self.app))
    }

    pub fn counters(&self) -> Counters {
        block_on(self.guest.counters()).unwrap()
    }

    #[track_caller]
    pub fn wait_until_open(&self, connections: u64) {
        eventually("the connections are released", || self.counters().open == connections);
    }
}

pub fn forward(guest: &Guest, guest_port: u16) -> SocketAddr {
    let listener = bind();
    let address = listener.local_addr().unwrap();
    block_on(guest.forward(listener, guest_port)).unwrap();
    address
}

/// Runs a scenario with the client as its first party, and then with the app. Nothing may be left afterwards.
pub fn both_ways(scenario: impl Fn(TcpStream, TcpStream)) {
    let rig = Rig::new();
    for swap in [false, true] {
        let (client, app) = rig.pair();
        let agents_end = app.peer_addr().unwrap();
        eprintln!("first party: the {}", if swap { "app" } else { "client" });
        if swap {
            scenario(app, client)
        } else {
            scenario(client, app)
        }
        rig.wait_until_open(0);
        eventually("the agent closes its socket", || {
            find_socket(agents_end, rig.app.local_addr().unwrap()).is_none()
        });
    }
}

/// A copy of this process's socket that joins these addresses.
pub fn find_socket(local: SocketAddr, peer: SocketAddr) -> Option<TcpStream> {
    use rustix::process::{PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};
    // Only the one socket is copied: a copy of another test's would hold up its close.
    let port = |address: &str| u16::from_str_radix(address.rsplit(':').next()?, 16).ok();
    let table = std::fs::read_to_string("/proc/self/net/tcp").unwrap();
    let inode = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()).find_map(|fields| {
        (port(fields[1]) == Some(local.port()) && port(fields[2]) == Some(peer.port()))
            .then(|| fields[9].to_owned())
    })?;
    let name = PathBuf::from(format!("socket:[{inode}]"));
    let entry = std::fs::read_dir("/proc/self/fd")
        .unwrap()
        .flatten()
        .find(|entry| std::fs::read_link(entry.path()).is_ok_and(|target| target == name))?;
    let process = pidfd_open(getpid(), PidfdFlags::empty()).unwrap();
    let number = entry.file_name().to_str()?.parse().ok()?;
    pidfd_getfd(process, number, PidfdGetfdFlags::empty()).ok().map(TcpStream::from)
}
