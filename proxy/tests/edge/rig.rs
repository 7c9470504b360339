//! A gateway in clear and on TLS, with a sandbox on each of two cores.

use std::net::{SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringway_agent::engine::{Engine, Transport};
use ringway_http::{Backend, Door, Policy, Record, Site, SiteOptions};
use ringway_proxy::{Config, Guest, GuestConfig, Proxy, Tls, Web, WebConfig};
use rustls::pki_types::CertificateDer;
use tempfile::TempDir;

use crate::app::App;

/// No test takes this long unless it is failing.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A timeout that a test waits for.
pub const SHORT: Duration = Duration::from_millis(500);

pub const TOKEN: &str = "the-sandbox-token";

pub fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, test).await.expect("the test ends in time") })
}

pub async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    while !condition().await {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// `None` if `work` makes no headway, which is how back-pressure shows.
pub async fn unless_stalled<T>(work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(SHORT, work).await.ok()
}

/// Bytes in which a loss or a swap shows.
pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8 ^ (index >> 16) as u8).collect()
}

pub fn bind() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Writes `cert.pem` and `key.pem`.
pub fn write_certificate(folder: &Path) -> CertificateDer<'static> {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    std::fs::write(folder.join("cert.pem"), made.cert.pem()).unwrap();
    std::fs::write(folder.join("key.pem"), made.signing_key.serialize_pem()).unwrap();
    made.cert.der().clone()
}

pub struct Sandbox {
    pub guest: Guest,
    pub engine: Engine,
}

pub struct Rig {
    /// `one` and `two`.
    pub sandboxes: Vec<Sandbox>,
    pub web: Web,
    pub app: App,
    pub clear: SocketAddr,
    pub secure: SocketAddr,
    pub tls: Tls,
    pub certificate: CertificateDer<'static>,
    /// Each with the name of the thread that made it.
    records: Arc<Mutex<Vec<(Record, String)>>>,
    _proxy: Proxy,
    pub folder: TempDir,
}

impl Rig {
    pub async fn new() -> Self {
        Self::with_timeouts(PATIENCE * 2, PATIENCE * 2).await
    }

    pub async fn with_timeouts(head_timeout: Duration, idle_timeout: Duration) -> Self {
        let (proxy, folder) =
            (Proxy::start(Config { cores: NonZeroUsize::new(2) }).unwrap(), TempDir::new().unwrap());
        let records = Arc::new(Mutex::new(Vec::new()));
        let log = records.clone();
        let on_record = move |record| {
            log.lock().unwrap().push((record, std::thread::current().name().unwrap().to_owned()));
        };
        let web = proxy.start_web(WebConfig {
            policy: Policy::default(),
            head_timeout,
            idle_timeout,
            on_record: Some(Box::new(on_record)),
            ..WebConfig::default()
        });
        let mut sandboxes = Vec::new();
        for name in ["one", "two"] {
            let path = folder.path().join(name);
            let listener = UnixListener::bind(&path).unwrap();
            let config = GuestConfig { name: name.into(), listener, require_sealed_memory: true };
            let guest = proxy.add_guest(config).await.unwrap();
            let engine = Engine::start(Transport::VhostUser(path), |_| {}).unwrap();
            guest.status().wait_for(|status| status.connections > 0).await.unwrap();
            web.publish(Site::new(name, TOKEN, SiteOptions::default(), Backend::Guest(guest.place())));
            sandboxes.push(Sandbox { guest, engine });
        }
        let certificate = write_certificate(folder.path());
        let tls = Tls::load(&folder.path().join("cert.pem"), &folder.path().join("key.pem")).unwrap();
        let ((clear_listener, clear), (secure_listener, secure)) = (bind(), bind());
        web.listen(clear_listener, Door::Gateway).await.unwrap();
        web.listen_tls(secure_listener, tls.clone()).await.unwrap();
        let app = App::new().await;
        Self { sandboxes, web, app, clear, secure, tls, certificate, records, _proxy: proxy, folder }
    }

    /// The name of the app in sandbox `one`.
    pub fn host(&self) -> String {
        self.app.host("one")
    }

    pub fn make_private(&self) {
        let options = SiteOptions { secure_access: true, ..Default::default() };
        self.web.publish(Site::new("one", TOKEN, options, Backend::Guest(self.sandboxes[0].guest.place())));
    }

    pub async fn records(&self, count: usize) -> Vec<(Record, String)> {
        eventually(async || self.records.lock().unwrap().len() >= count).await;
        self.records.lock().unwrap().clone()
    }

    pub async fn wait_until_released(&self) {
        for sandbox in &self.sandboxes {
            eventually(async || sandbox.guest.counters().await.unwrap().open == 0).await;
        }
    }
}
