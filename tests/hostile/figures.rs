//! Prints what each flood costs the neighbour and the core. It judges nothing, and is run by hand.

use std::fs;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::agent::Agent;
use crate::floods::{HEAVY_FLOODS, LIGHT_FLOODS, streams};
use crate::requests::restarts;
use crate::scene::{Scene, keep_on, threads_named};
use crate::support::assert_echoes;

const PHASE: Duration = Duration::from_secs(2);

/// Between two of the neighbour's round trips.
const PAUSE: Duration = Duration::from_millis(1);

fn core_time(scene: &Scene) -> Duration {
    let statistics = fs::read_to_string(threads_named(&scene.daemon, "ringway-core0")[0].join("schedstat"));
    Duration::from_nanos(statistics.unwrap().split(' ').next().unwrap().parse().unwrap())
}

fn print_row(scene: &Scene, name: &str, mut flood: impl FnMut(&mut Agent)) {
    let mut agent = scene.boot();
    let mut flood_for = |time: Duration| {
        let began = Instant::now();
        keep_on("the time is up", || {
            flood(&mut agent);
            began.elapsed() >= time
        });
        began.elapsed()
    };
    flood_for(PHASE / 2);
    let before = core_time(scene);
    let time = flood_for(PHASE);
    let percentage = 100.0 * (core_time(scene) - before).div_duration_f64(time);

    let (neighbour, began, mut trips) = (&scene.neighbour, Instant::now(), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while began.elapsed() < PHASE {
                let sent = Instant::now();
                assert_echoes(neighbour, &[0; 64]);
                trips.push(sent.elapsed().as_micros());
                std::thread::sleep(PAUSE);
            }
        });
        flood_for(PHASE);
    });
    trips.sort();
    let [median, high] = [50, 99].map(|percent| trips[trips.len() * percent / 100]);
    println!("| {name} | {percentage:.1}% | {median} µs | {high} µs |");
}

#[test]
#[ignore = "a measurement, for a release build on an idle machine"]
fn what_floods_cost() {
    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = service.local_addr().unwrap().port();
    service.set_nonblocking(true).unwrap();
    let scene = Scene::with(json!({ "host_ports": [port] }));
    println!("\n| flood | the core is busy | neighbour's round trip, p50 | p99 |\n|---|---|---|---|");
    print_row(&scene, "none", |_| {});
    LIGHT_FLOODS.into_iter().chain(HEAVY_FLOODS).for_each(|(name, flood)| print_row(&scene, name, flood));
    print_row(&scene, "vhost-user requests", restarts);
    print_row(&scene, "connections to a granted host port", |agent| {
        streams(agent, port);
        while service.accept().is_ok() {}
    });
}
