//! Reports the guest's listening TCP ports.
//!
//! Linux tells an unprivileged process nothing when a socket starts to listen, so a thread looks: often
//! while something is happening, then less and less, and then, unless somebody waits to hear, only when asked.
//! Connections never wait for it.

mod guard;
mod listeners;
mod own;
mod owners;

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ringway_tunnel::control::{MAX_PORTS, Message, Port};

pub(crate) use self::guard::Guard;
pub(crate) use self::listeners::Protocol;
use self::listeners::{Listeners, Socket};
pub(crate) use self::own::OwnSockets;
use self::owners::Owners;

const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// The way to the watcher's thread. Requests merge, so none waits and none piles up.
#[derive(Default)]
pub(crate) struct Requests {
    wanted: Mutex<Wanted>,
    changed: Condvar,
}

#[derive(Clone, Copy, Default)]
struct Wanted {
    /// The id of the newest scan request.
    scan: u64,
    /// That request is unanswered.
    answer: bool,
    /// Something happened that may open or close a port.
    activity: bool,
    /// Somebody has begun to wait, and has yet to hear what changed while nobody did.
    resumed: bool,
    /// No process is left that could listen.
    deserted: bool,
    /// Nobody waits to hear of a change.
    unwatched: bool,
    stop: bool,
}

impl Requests {
    /// Asks for a report now, changed or not.
    pub fn scan(&self, id: u64) {
        self.update(|wanted| (wanted.scan, wanted.answer) = (id, true));
    }

    /// Says whether to go on looking when nothing has happened for a while. At first it does.
    pub fn watch(&self, is_watched: bool) {
        self.update(|wanted| {
            wanted.resumed |= is_watched && wanted.unwatched;
            wanted.unwatched = !is_watched;
        });
    }

    fn update(&self, change: impl FnOnce(&mut Wanted)) {
        change(&mut self.lock());
        self.changed.notify_one();
    }

    /// Takes the requests, after waiting up to `pause` for one.
    fn take(&self, pause: Duration) -> Wanted {
        let nothing =
            |wanted: &mut Wanted| !(wanted.answer || wanted.activity || wanted.resumed || wanted.stop);
        let waited = self.changed.wait_timeout_while(self.lock(), pause, nothing);
        let (mut wanted, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let taken = *wanted;
        (wanted.answer, wanted.activity, wanted.resumed) = (false, false, false);
        taken
    }

    fn lock(&self) -> MutexGuard<'_, Wanted> {
        self.wanted.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The thread that looks for ports. Dropping this stops it.
pub(crate) struct Watcher(Arc<Requests>);

impl Watcher {
    /// Calls `report` with [`Message::Ports`] whenever the list changes or `requests` asks.
    pub fn start(
        requests: Arc<Requests>,
        own: OwnSockets,
        shares_network: bool,
        report: impl FnMut(Message) + Send + 'static,
    ) -> io::Result<Self> {
        let watcher = Self(Arc::clone(&requests));
        let body = move || watch(&requests, &own, shares_network, report);
        std::thread::Builder::new().name("ringway-ports".into()).spawn(body)?;
        Ok(watcher)
    }

    /// Looks now, and often for a while.
    pub fn expect_change(&self) {
        self.0.update(|wanted| wanted.activity = true);
    }

    /// Looks now. Once nothing listens, it looks only when asked.
    pub fn expect_no_more(&self) {
        self.0.update(|wanted| (wanted.activity, wanted.deserted) = (true, true));
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.update(|wanted| wanted.stop = true);
    }
}

fn watch(requests: &Requests, own: &OwnSockets, shares_network: bool, mut report: impl FnMut(Message)) {
    let (mut listeners, mut owners) = (Listeners::new(Protocol::Tcp), Owners::default());
    let mut reported = None;
    let (mut last_activity, mut pause) = (Instant::now(), Duration::ZERO);
    loop {
        let wanted = requests.take(pause);
        if wanted.stop {
            return;
        }
        if shares_network && (wanted.answer || wanted.activity) {
            // A search can miss a socket that is passing between processes.
            owners.forget_unknown();
        }
        // When a scan fails, as for want of a descriptor, the last list stands.
        let ports = scan(&mut listeners, &mut owners, own, shares_network)
            .unwrap_or_else(|_| reported.clone().unwrap_or_default());
        let changed = reported.as_ref() != Some(&ports);
        if changed || wanted.activity {
            last_activity = Instant::now();
        }
        pause = pause_after(last_activity.elapsed());
        if wanted.deserted && ports.is_empty() || wanted.unwatched && pause == LONGEST_PAUSE {
            pause = Duration::MAX;
        }
        if changed || wanted.answer {
            reported = Some(ports.clone());
            report(Message::Ports { ports, scan: wanted.scan });
        }
    }
}

/// A program that takes some time to listen is noticed within a further eighth of that time.
fn pause_after(quiet: Duration) -> Duration {
    (quiet / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

/// The lowest [`MAX_PORTS`] ports that listen, in order. On a shared network, only those with an owner here.
fn scan(
    listeners: &mut Listeners,
    owners: &mut Owners,
    own: &OwnSockets,
    shares_network: bool,
) -> io::Result<Vec<Port>> {
    let own = own.lock();
    let mut sockets = listeners.list(None)?;
    sockets.retain(|socket| !own.contains(socket.inode));
    drop(own);
    // Of the sockets that share a port, always the same one stands for it.
    sockets.sort_unstable_by_key(|socket| (socket.port, socket.inode));
    owners.keep_only(sockets.iter().map(|socket| socket.inode));
    if shares_network {
        owners.learn(sockets.iter().map(|socket| socket.inode));
        sockets.retain(|socket| owners.name(socket.inode).is_some());
    }
    sockets.dedup_by_key(|socket| socket.port);
    sockets.truncate(MAX_PORTS);
    owners.learn(sockets.iter().map(|socket| socket.inode));
    let describe = |socket: &Socket| Port {
        port: socket.port,
        protocol: "tcp".into(),
        process: owners.name(socket.inode).unwrap_or_default().into(),
    };
    Ok(sockets.iter().map(describe).collect())
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;
    use std::sync::mpsc::{Receiver, sync_channel};

    use super::*;

    fn start() -> (Arc<Requests>, Watcher, Receiver<Message>) {
        let (requests, (sender, reports)) = (Arc::new(Requests::default()), sync_channel(64));
        let watcher = Watcher::start(Arc::clone(&requests), OwnSockets::default(), false, move |message| {
            _ = sender.send(message)
        })
        .unwrap();
        (requests, watcher, reports)
    }

    /// The first report that `wanted` accepts. Other programs' ports come and go meanwhile.
    fn report_where(reports: &Receiver<Message>, wanted: impl Fn(&[Port], u64) -> bool) -> Vec<Port> {
        let deadline = Instant::now() + Duration::from_secs(20);
        loop {
            match reports.recv_timeout(deadline.saturating_duration_since(Instant::now())).unwrap() {
                Message::Ports { ports, scan } if wanted(&ports, scan) => return ports,
                _ => {}
            }
        }
    }

    #[test]
    fn a_port_is_reported_unasked_as_it_comes_and_goes() {
        let (_, _watcher, reports) = start();
        report_where(&reports, |_, scan| scan == 0);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let process = std::fs::read_to_string("/proc/self/comm").unwrap().trim_end().into();
        let ours = Port { port: listener.local_addr().unwrap().port(), protocol: "tcp".into(), process };
        report_where(&reports, |ports, _| ports.contains(&ours));
        drop(listener);
        report_where(&reports, |ports, _| !ports.contains(&ours));
    }

    #[test]
    fn an_answer_is_never_older_than_its_request() {
        let (requests, _watcher, reports) = start();
        for id in 1..=20 {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            requests.scan(id);
            let ports = report_where(&reports, |_, scan| scan == id);
            assert!(ports.iter().any(|found| found.port == listener.local_addr().unwrap().port()));
        }
    }

    #[test]
    fn scans_thin_out_within_seconds() {
        let times = std::iter::successors(Some(Duration::ZERO), |&time| Some(time + pause_after(time)));
        assert!(times.take_while(|time| time.as_secs() < 5).count() < 60);
        assert_eq!(pause_after(Duration::from_secs(5)), LONGEST_PAUSE);
    }
}
