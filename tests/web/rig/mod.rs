//! A daemon, its sandboxes, and the ways in to them.

mod app;
mod message;
mod noise;
mod route;
mod site;
mod wire;

use std::net::SocketAddr;

pub use serde_json::{Value, json};

pub use self::app::{App, Mirror, NAMED_PORT, Server, Vacancy};
pub use self::message::{Message, OK, chunk, ok};
pub use self::noise::{Random, noise};
pub use self::route::{Route, WAYS, Way};
pub use self::site::Site;
pub use self::wire::{End, Wire, pause};
use crate::support::Daemon;
pub use crate::support::eventually;

/// What a browser's navigation accepts.
pub const BROWSER: &str = "Accept: text/html,application/xhtml+xml,*/*;q=0.8";

pub const WEBSOCKET: [&str; 4] = [
    "Connection: Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==",
];

pub const SWITCHING: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
pub const CHUNKED: &str = "Transfer-Encoding: chunked";
pub const CHUNKED_OK: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

pub struct Rig {
    pub daemon: Daemon,
    pub gateway: SocketAddr,
}

impl Rig {
    pub fn new() -> Self {
        Self::with_flags(&[])
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        Self::of(Daemon::with_flags(flags))
    }

    pub fn of(daemon: Daemon) -> Self {
        Self { gateway: daemon.gateway, daemon }
    }

    /// A sandbox whose loopback is the test's own, so that the test can be its app.
    #[track_caller]
    pub fn site(&self, fields: Value) -> Site {
        Site::attach(self, fields)
    }

    /// A `process` sandbox whose app, on [`NAMED_PORT`], answers `<name> <number of the connection>`.
    #[track_caller]
    pub fn named(&self, name: &str, fields: Value) -> Site {
        Site::named(self, name, fields)
    }

    /// The gateway, with nothing that names a sandbox.
    pub fn bare_route(&self) -> Route {
        Route::to(self.gateway)
    }

    /// Runs a scenario on each way in, with a new app each time. Nothing may be left afterwards.
    pub fn each_way(&self, fields: Value, scenario: impl Fn(&Route, &App)) {
        let site = self.site(fields);
        for way in WAYS {
            eprintln!("way in: {way:?}");
            let app = App::new();
            scenario(&site.route(way, app.port), &app);
            drop(app);
            self.wait_until_idle();
        }
    }

    /// Runs a scenario on each way in to one [`Mirror`].
    pub fn each_mirror(&self, fields: Value, scenario: impl Fn(&Route, &Mirror)) {
        let (site, mirror) = (self.site(fields), Mirror::new());
        for route in site.routes(mirror.port) {
            eprintln!("way in: {:?}", route.way);
            scenario(&route, &mirror);
        }
    }

    /// Waits until no exchange is under way, and the pool is empty.
    #[track_caller]
    pub fn wait_until_idle(&self) {
        let count = |state| self.daemon.metric(&format!("ringway_connections_{state}"));
        eventually("no stream is left", || count("open") + count("idle") == 0);
    }

    /// Waits until the daemon's threads all sleep for a while. One that spins never does.
    #[track_caller]
    pub fn wait_until_asleep(&self) {
        let is_asleep = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") S "))
        };
        let threads = || std::fs::read_dir(format!("/proc/{}/task", self.daemon.pid())).unwrap().flatten();
        eventually("the daemon sleeps", || (0..20).inspect(|_| pause()).all(|_| threads().all(is_asleep)));
    }
}

/// [`Rig::each_way`] with a default daemon and sandbox.
pub fn each_way(scenario: impl Fn(&Route, &App)) {
    Rig::new().each_way(json!({}), scenario);
}

/// [`Rig::each_mirror`] with a default daemon and sandbox.
pub fn each_mirror(scenario: impl Fn(&Route, &Mirror)) {
    Rig::new().each_mirror(json!({}), scenario);
}

/// Runs a scenario for each case on the Host route, with a new app each time.
pub fn each_case<T: std::fmt::Debug>(cases: impl IntoIterator<Item = T>, scenario: impl Fn(T, &Route, &App)) {
    let rig = Rig::new();
    let site = rig.site(json!({}));
    for case in cases {
        eprintln!("case: {:.200}", format!("{case:?}"));
        let app = App::new();
        scenario(case, &site.route(Way::Host, app.port), &app);
    }
    rig.wait_until_idle();
}
