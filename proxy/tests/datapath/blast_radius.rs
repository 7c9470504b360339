//! A stream's failure is that stream's alone, and a guest's that guest's.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use crate::rig::{PATIENCE, Rig, accept, dial, start_proxy};
use crate::traffic::*;

#[test]
fn a_storm_of_resets_spares_a_healthy_connection() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    std::thread::scope(|scope| {
        scope.spawn(|| carry(&client, &app, 64 << 20));
        for round in 0..2000 {
            let (doomed_client, doomed_app) = rig.pair();
            send(&doomed_client, round * 7 % 5000);
            send(&doomed_app, round * 11 % 5000);
            reset(if round % 2 == 0 { doomed_client } else { doomed_app });
        }
    });
    converse(&client, &app);
    rig.wait_until_open(1);
    assert_eq!(rig.guest.status().borrow().connections, 1);
}

/// Descriptors and slab slots are reused at once here, while their last owners' completions are still on the way.
#[test]
fn a_closed_connections_bytes_never_reach_its_successor() {
    let rig = Rig::new();
    for _ in 0..1000 {
        let (mut client, mut app) = rig.pair();
        client.write_all(b"stale").unwrap();
        app.write_all(b"stale").unwrap();
        reset(client);
        let client = dial(rig.address);
        reset(app);
        converse(&client, &accept(&rig.app));
    }
    rig.wait_until_open(0);
}

#[test]
fn a_frontend_that_stalls_or_babbles_costs_only_its_own_sandbox() {
    let proxy = Arc::new(start_proxy(1));
    let (healthy, mut victim) = (Rig::on(proxy.clone()), Rig::without_agent(proxy));
    let (client, app) = healthy.pair();

    // SET_FEATURES, with half of its body.
    let mut stalled = UnixStream::connect(victim.socket_path()).unwrap();
    stalled.write_all(&[2u32, 1, 8, 0].map(u32::to_ne_bytes).concat()).unwrap();
    converse(&client, &app);
    assert_turned_away(victim.address);
    drop(stalled);

    let mut babbler = UnixStream::connect(victim.socket_path()).unwrap();
    babbler.set_read_timeout(Some(PATIENCE)).unwrap();
    babbler.write_all(pattern(0, 4096)).unwrap();
    let hang_up = babbler.read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(hang_up, Ok(0) | Err(ErrorKind::ConnectionReset)), "{hang_up:?}");
    converse(&client, &app);

    victim.start_agent();
    let (client, app) = victim.pair();
    converse(&client, &app);
}

#[test]
fn removing_a_busy_guest_spares_its_neighbour() {
    let proxy = Arc::new(start_proxy(1));
    let healthy = Rig::on(proxy.clone());
    let (client, app) = healthy.pair();
    std::thread::scope(|scope| {
        scope.spawn(|| carry(&app, &client, 64 << 20));
        for _ in 0..10 {
            let doomed = Rig::on(proxy.clone());
            let (client, app) = doomed.pair();
            scope.spawn(move || write_until_refused(&client));
            scope.spawn(move || write_until_refused(&app));
            crate::rig::block_on(doomed.guest.remove());
        }
    });
    converse(&client, &app);
}
