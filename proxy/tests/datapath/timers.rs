//! No hop delays small writes, and nothing times a quiet connection.

use std::collections::HashSet;
use std::net::Shutdown;
use std::time::Duration;

use socket2::SockRef;

use crate::rig::{Rig, eventually, find_socket};
use crate::traffic::*;

#[test]
fn both_hops_have_no_delay_and_no_kernel_timeout() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    converse(&client, &app);
    for far in [&client, &app] {
        let ours = find_socket(far.peer_addr().unwrap(), far.local_addr().unwrap()).unwrap();
        assert!(ours.nodelay().unwrap());
        assert!(!SockRef::from(&ours).keepalive().unwrap());
        assert_eq!(SockRef::from(&ours).tcp_user_timeout().unwrap(), None);
    }
}

/// The kernel would give a closed socket only a few minutes to be rid of its bytes.
#[test]
fn a_finished_connection_stays_open_until_its_reader_has_had_everything() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(receive_to_end(&app), (0, Ok(())));
    send(&app, 300_000);
    drop(app);
    eventually("the proxy has passed every byte to its socket", || {
        let counters = rig.counters();
        counters.direct_bytes + counters.spilled_bytes - counters.buffered_bytes == 300_000
    });
    let (other_client, other_app) = rig.pair();
    converse(&other_client, &other_app);
    assert_eq!((rig.counters().open, rig.counters().undelivered), (2, 2));

    assert_eq!(receive_to_end(&client), (300_000, Ok(())));
    rig.wait_until_open(1);
}

/// Threads inherit their maker's niceness, which tells this test's from those of the others.
fn own_data_plane_threads(niceness: i32) -> HashSet<std::path::PathBuf> {
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten().map(|entry| entry.path());
    threads
        .filter(|thread| {
            let stat = std::fs::read_to_string(thread.join("stat")).unwrap_or_default();
            (stat.contains("(ringway-core") || stat.contains("(ringway-engine"))
                && stat.split(' ').nth(18) == Some(&niceness.to_string())
        })
        .collect()
}

/// A thread that sleeps with no timeout cannot cut a connection, however long that stays quiet.
#[test]
fn with_quiet_connections_both_threads_sleep_with_no_timer() {
    let niceness = rustix::process::nice(1).unwrap();
    let rig = Rig::new();
    let ((client, app), (half_closed, its_app)) = (rig.pair(), rig.pair());
    let (stalled, _its_app) = rig.pair();
    converse(&client, &app);
    half_closed.shutdown(Shutdown::Write).unwrap();
    fill(&stalled);
    // Stalled readers that have sent their FIN, at each hop.
    let (up, down) = (rig.pair(), rig.pair());
    for (reader, writer) in [(&up.1, &up.0), (&down.0, &down.1)] {
        reader.shutdown(Shutdown::Write).unwrap();
        fill(writer);
    }

    let threads = own_data_plane_threads(niceness);
    assert_eq!(threads.len(), 2, "run the tests at a niceness below 19");
    // The time that each has run, and how often.
    let activity = || -> Vec<_> {
        let switches =
            |status: String| status.lines().filter(|line| line.contains("ctxt")).collect::<String>();
        let read = |thread: &std::path::PathBuf, name| std::fs::read_to_string(thread.join(name)).unwrap();
        threads
            .iter()
            .map(|thread| (read(thread, "stat"), switches(read(thread, "status"))))
            .map(|(stat, switches)| (stat.split(' ').skip(13).take(2).collect::<String>(), switches))
            .collect()
    };
    eventually("neither thread runs for two seconds", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(2));
        activity() == before
    });
    converse(&client, &app);
    carry(&its_app, &half_closed, 64);
}
