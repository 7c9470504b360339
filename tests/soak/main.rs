//! Churn, aborts and sandboxes that come and go, for `SOAK_SECONDS`. No byte may change, and nothing may be left.

#[path = "../support/mod.rs"]
mod support;

mod site;
mod visits;

use std::fmt::Write;
use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::site::{Site, echo_on_the_host};
use crate::support::{Daemon, cannot_run, descendants, eventually, names_in, wait_for};
use crate::visits::VISITS;

const CLIENTS: u64 = 16;
/// The first of the sandboxes stay for the whole run, and the others are replaced in turn.
const STAYING: usize = 2;
const SANDBOXES: usize = 5;
/// The newest events are kept, and the allocator keeps some of what was freed.
const MEMORY_SLACK_KIB: u64 = 8 << 10;

struct Soak {
    daemon: Daemon,
    host_port: u16,
    /// For each kind of visit, how many were whole, and how many a deletion cut.
    visits: [[AtomicUsize; 2]; VISITS.len()],
    bytes: AtomicUsize,
    sandboxes: AtomicUsize,
    has_failed: AtomicBool,
}

/// Ends the other threads' work when its own thread panics.
struct Alarm<'a>(&'a AtomicBool);

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        self.0.fetch_or(std::thread::panicking(), Relaxed);
    }
}

impl Soak {
    fn new_site(&self) -> Arc<Site> {
        self.sandboxes.fetch_add(1, Relaxed);
        Arc::new(Site::create(&self.daemon, self.host_port))
    }

    /// Goes on past `length` until every kind of visit has been made, and leaves no sandbox.
    fn run(&self, length: Duration, mut random: Rng) {
        let (sites, began) = ([(); SANDBOXES].map(|()| Mutex::new(self.new_site())), Instant::now());
        let is_due = || began.elapsed() < length || self.visits.iter().any(|kind| kind[0].load(Relaxed) == 0);
        let goes_on = || is_due() && !self.has_failed.load(Relaxed);
        std::thread::scope(|scope| {
            for _ in 0..CLIENTS {
                let (mut random, sites) = (random.fork(), &sites);
                scope.spawn(move || {
                    let _alarm = Alarm(&self.has_failed);
                    while goes_on() {
                        let site = Arc::clone(&sites[random.usize(..SANDBOXES)].lock().unwrap());
                        self.visit(&site, &mut random);
                    }
                });
            }
            let _alarm = Alarm(&self.has_failed);
            for place in sites[STAYING..].iter().cycle().take_while(|_| goes_on()) {
                let new = self.new_site();
                // Clients can still choose it while it goes.
                let old = Arc::clone(&place.lock().unwrap());
                old.delete();
                *place.lock().unwrap() = new;
            }
        });
        sites.iter().for_each(|site| site.lock().unwrap().delete());
    }

    fn visit(&self, site: &Site, random: &mut Rng) {
        let tickets = VISITS.iter().enumerate().flat_map(|(kind, visit)| std::iter::repeat_n(kind, visit.1));
        let kind = random.choice(Vec::from_iter(tickets)).unwrap();
        let (name, _, visit) = VISITS[kind];
        let outcome = visit(&self.daemon, site, random);
        match &outcome {
            Ok(bytes) => _ = self.bytes.fetch_add(*bytes, Relaxed),
            Err(error) => assert!(site.is_doomed(), "{name} failed on {}: {error}", site.host()),
        }
        self.visits[kind][usize::from(outcome.is_err())].fetch_add(1, Relaxed);
    }

    /// Waits until the daemon is back at `descriptors`, and gives its own memory in KiB.
    fn settle(&self, descriptors: usize) -> u64 {
        let daemon = &self.daemon;
        for gauge in ["connections_open", "outbound_connections_open", "buffered_bytes", "udp_sessions"] {
            eventually(&format!("{gauge} is 0"), || daemon.metric(&format!("ringway_{gauge}")) == 0);
        }
        eventually("the descriptors are back", || daemon.descriptors() == descriptors);
        eventually("no process is left", || descendants(daemon.pid()).is_empty());
        assert_eq!(names_in(&daemon.state_dir().join("sandboxes")), [""; 0]);
        memory(daemon)
    }

    fn tally(&self) -> String {
        let mut text = String::new();
        for ((name, ..), [whole, cut]) in VISITS.iter().zip(&self.visits) {
            writeln!(text, "{name}: {whole:?}, and {cut:?} cut by a deletion").unwrap();
        }
        format!("{text}{:?} sandboxes; {} MiB checked", self.sandboxes, self.bytes.load(Relaxed) >> 20)
    }
}

/// Resident, without the program's own code.
fn memory(daemon: &Daemon) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let field = |name| status.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse::<u64>();
    field("RssAnon:").unwrap() + field("RssShmem:").unwrap()
}

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

#[test]
fn nothing_changes_and_nothing_is_left() {
    let keys = tempfile::tempdir().unwrap();
    let request =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=soak -out cert -keyout key";
    if Command::new("openssl").args(request.split(' ')).current_dir(&keys).output().is_err() {
        return cannot_run("openssl is not installed");
    }
    let flags = "--cores 2 --gateway-tls 127.0.0.1:0 --tls-cert cert --tls-key key";
    let daemon = Daemon::with_command(|command| _ = command.current_dir(&keys).args(flags.split(' ')));
    // It may still be opening files when it logs its address, and no API call may be counted.
    let mut last = 0;
    let descriptors = wait_for("the daemon has started", || {
        daemon.api.get("/v1/health").json(200);
        std::thread::sleep(Duration::from_millis(50));
        Some(daemon.descriptors()).filter(|&now| std::mem::replace(&mut last, now) == now)
    });
    let cold = memory(&daemon);
    let soak = Soak {
        daemon,
        host_port: echo_on_the_host(),
        visits: Default::default(),
        bytes: AtomicUsize::new(0),
        sandboxes: AtomicUsize::new(0),
        has_failed: AtomicBool::new(false),
    };

    let length = Duration::from_secs(variable("SOAK_SECONDS", 4));
    let mut random = Rng::with_seed(variable("SOAK_SEED", 1));
    soak.run(Duration::from_secs(2).max(length / 30), random.fork());
    let warm = soak.settle(descriptors);
    soak.run(length, random);
    let end = soak.settle(descriptors);

    println!("{}", soak.tally());
    println!("descriptors: {descriptors} at the start and at the end");
    println!("memory: {cold} KiB at the start, {warm} after the warm-up, {end} at the end");
    assert!(end <= warm + MEMORY_SLACK_KIB, "the daemon has grown");
}
