//! A VMM that behaves.

use std::io::{BufRead, BufReader, Write};
use std::thread;

use serde_json::json;

use crate::rig::{Rig, attach, exchange};
use crate::support::{Daemon, eventually};
use crate::vmm::Manner;

#[test]
fn bulk_passes_both_ways_and_is_not_counted_as_uncopied() {
    const BYTES: usize = 24 << 20;
    let rig = Rig::running();
    assert_eq!(rig.sandbox.created["vsock_uds"], json!(rig.path));
    assert_eq!(rig.sandbox.created.get("vhost_user_socket"), None);
    rig.exchange(BYTES);

    let metric = |name: &str| rig.daemon.metric(&format!("ringway_{name}_bytes_total"));
    assert_eq!([metric("received"), metric("direct")], [0, 0]);
    assert_eq!(metric("staged") + metric("spilled"), 2 * BYTES as u64);
    let state = rig.vmm.as_ref().unwrap().state.lock().unwrap();
    assert!(!state.commands.is_empty() && state.commands.iter().all(|command| command == "CONNECT 53\n"));
}

#[test]
fn many_connections_pass_beside_a_stalled_one() {
    let rig = Rig::running();
    let (stalled, _unread) = rig.pair();
    stalled.set_nonblocking(true).unwrap();
    eventually("the buffers are full", || (&stalled).write(&[0; 1 << 20]).is_err());
    let pairs = Vec::from_iter((0..30).map(|_| rig.pair()));
    thread::scope(|scope| {
        for (client, app) in &pairs {
            scope.spawn(|| exchange(client, app, 200_000));
        }
    });
}

#[test]
fn a_route_leads_to_the_guest_before_and_after_a_restart() {
    let mut rig = Rig::running();
    let route = format!("{}/expose/{}/page", rig.sandbox.path, rig.app.local_addr().unwrap().port());
    for _ in 0..2 {
        rig.sandbox.wait_for_state("running");
        // It stays open, so the proxy pools it.
        let _app = thread::scope(|scope| {
            let app = scope.spawn(|| {
                let mut app = rig.app.accept().unwrap().0;
                let head =
                    BufReader::new(&app).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
                assert_eq!(Vec::from_iter(head)[0], "GET /page HTTP/1.1");
                app.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi").unwrap();
                app
            });
            assert_eq!(rig.daemon.api.get(&route).text, "hi");
            app.join().unwrap()
        });
        rig.kill_vmm();
        rig.daemon.api.get(&route).error(503, "not_ready");
        rig.boot(Manner::Proper, None);
    }
}

#[test]
fn the_answer_may_come_in_pieces_or_with_the_guests_first_byte() {
    for manner in [Manner::Dribbling, Manner::Hasty] {
        let mut rig = Rig::without_vm(Daemon::start(), "v.sock");
        rig.boot(manner, None);
        rig.exchange(1000);
    }
}

#[test]
fn a_vm_that_already_runs_passes_from_one_sandbox_to_the_next() {
    let mut rig = Rig::running();
    for _ in 0..3 {
        let (client, app) = rig.pair();
        rig.sandbox.delete();
        [client, app].iter().for_each(crate::rig::assert_reset);
        rig.sandbox = rig.daemon.create(attach(&rig.path));
        rig.sandbox.wait_for_state("running");
        rig.forward = rig.sandbox.forward(rig.app.local_addr().unwrap().port());
        rig.exchange(1000);
    }
}
