//! Upgrades under steady new-connection load. `UPGRADE_TEST_COUNT` says how many, and `--nocapture` shows the figures.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::rig::{Installed, ask, read_answer, start_app};
use crate::support::{ECHO_PORT, PATIENCE, eventually};

const CLIENTS_PER_LANE: usize = 2;
/// Each client's rest between two connections.
const REST: Duration = Duration::from_millis(2);
const CONNECTIONS_BETWEEN_UPGRADES: usize = 40;
/// For one client, and for each upgrade.
const MOST_CONNECTIONS: usize = 20_000;

struct Lane {
    name: &'static str,
    address: SocketAddr,
    request: String,
    /// A part of the right answer.
    expected: String,
    done: AtomicUsize,
}

#[derive(Default)]
struct Tally {
    failures: Vec<String>,
    longest: Duration,
}

impl Lane {
    fn exchange(&self) -> io::Result<()> {
        let (mut stream, mut answer) = (TcpStream::connect_timeout(&self.address, PATIENCE)?, String::new());
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(self.request.as_bytes())?;
        if self.request == self.expected {
            stream.shutdown(Shutdown::Write)?;
        }
        stream.read_to_string(&mut answer)?;
        if answer.contains(&self.expected) {
            Ok(())
        } else {
            Err(io::Error::other(format!("got {answer:?}")))
        }
    }

    fn run(&self, most: usize, is_over: &AtomicBool) -> Tally {
        let mut tally = Tally::default();
        for _ in (0..most).take_while(|_| !is_over.load(Relaxed)) {
            let began = Instant::now();
            tally.failures.extend(self.exchange().err().map(|error| format!("{}: {error}", self.name)));
            tally.longest = tally.longest.max(began.elapsed());
            self.done.fetch_add(1, Relaxed);
            thread::sleep(REST);
        }
        tally
    }
}

/// Ends the load even if the test fails.
struct Finally<'a>(&'a AtomicBool);

impl Drop for Finally<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn no_connection_is_refused_or_fails() {
    let upgrades = std::env::var("UPGRADE_TEST_COUNT").map_or(5, |count| count.parse().unwrap());
    // On a busy machine an exchange can take longer than the usual grace.
    let rig = Installed::with_command("upgrade-grace = '20s'", |command| _ = command.args(["--cores", "2"]));
    let daemon = &rig.daemon;
    daemon.create(json!({ "runtime": "attach" }));
    let forward = start_app(daemon, json!({})).forward(ECHO_PORT);
    let instance = read_answer(&ask(daemon.gateway, "/app/8080/")).1;
    let get = |target| format!("GET {target} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    let lanes = [
        ("forward", forward, "ping".into(), "ping"),
        ("gateway", daemon.gateway, get("/app/8080/"), &instance),
        ("expose", daemon.api.address(), get("/v1/sandboxes/app/expose/8080/"), &instance),
        ("API", daemon.api.address(), get("/v1/sandboxes/app"), r#""id":"app""#),
    ]
    .map(|(name, address, request, expected)| Lane {
        name,
        address,
        request,
        expected: expected.into(),
        done: AtomicUsize::new(0),
    });

    let (is_over, began) = (&AtomicBool::new(false), Instant::now());
    let tallies = thread::scope(|scope| {
        let finally = Finally(is_over);
        let clients = lanes.each_ref().map(|lane| {
            [(); CLIENTS_PER_LANE]
                .map(|()| scope.spawn(move || lane.run(MOST_CONNECTIONS * upgrades, is_over)))
        });
        let let_load_run = || {
            for (lane, before) in lanes.each_ref().map(|lane| (lane, lane.done.load(Relaxed))) {
                eventually("the load goes on", || {
                    lane.done.load(Relaxed) >= before + CONNECTIONS_BETWEEN_UPGRADES
                });
            }
        };
        for _ in 0..upgrades {
            let_load_run();
            rig.upgrade();
        }
        let_load_run();
        drop(finally);
        clients.map(|lane| lane.map(|client| client.join().unwrap()))
    });

    println!("{upgrades} upgrades in {:.1?}", began.elapsed());
    for (lane, tallies) in lanes.iter().zip(&tallies) {
        let failed: usize = tallies.iter().map(|tally| tally.failures.len()).sum();
        let (done, longest) = (lane.done.load(Relaxed), tallies.iter().map(|it| it.longest).max().unwrap());
        println!("{}: {done} connections, {failed} failed, the longest took {longest:.0?}", lane.name);
    }
    let failures = Vec::from_iter(tallies.iter().flatten().flat_map(|tally| &tally.failures).take(10));
    assert!(failures.is_empty(), "{failures:#?}");
}
