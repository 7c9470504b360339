//! Cases in which the guest, its agent, its QEMU or the daemon pauses or is replaced.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::mpsc;
use std::thread;

use ringway_test_guest::{Noise, Order, digest, pour};
use rustix::process::Signal;

use crate::rig::Rig;
use crate::support::{PATIENCE, assert_echoes, dial};
use crate::traffic::{self, assert_reset};

/// QEMU stops the rings on `stop`, and sets them up again on `cont`. No connection may notice.
pub fn pause_under_traffic(rig: &mut Rig) {
    const PAUSES: usize = 8;
    const BYTES_BETWEEN: usize = 2 << 20;
    let stream = &dial(rig.echo);
    // Longer than the part with pauses, so that the last pause has traffic too.
    let noise = || Noise::new(4, (PAUSES + 4) * BYTES_BETWEEN);
    let (progress, progressed) = mpsc::sync_channel(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            pour(noise(), stream, |_| {}).expect("send");
            stream.shutdown(Shutdown::Write).unwrap();
        });
        scope.spawn(move || {
            let mut echo = Vec::new();
            for _ in 0..PAUSES {
                stream.take(BYTES_BETWEEN as u64).read_to_end(&mut echo).expect("read the echo");
                progress.send(()).unwrap();
            }
            assert_eq!(digest(echo.chain(stream)).expect("read the echo"), digest(noise()).unwrap());
        });
        let progressed = progressed;
        for _ in 0..PAUSES {
            progressed.recv_timeout(PATIENCE).expect("the echo goes on");
            rig.machine.execute("stop");
            let mut newcomer = dial(rig.echo);
            newcomer.write_all(b"sent while paused").unwrap();
            newcomer.shutdown(Shutdown::Write).unwrap();
            rig.machine.execute("cont");
            assert_eq!(std::io::read_to_string(newcomer).unwrap(), "sent while paused");
        }
    });
}

/// The daemon dies with the queues busy. The app sees an idle connection reset, and the same forward works again.
pub fn lose_the_daemon(rig: &mut Rig) {
    let (mut idle, busy) = (rig.order(Order::Attend), dial(rig.echo));
    idle.read_exact(&mut [0]).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| pour(Noise::new(6, 256 << 20), &busy, |_| {}).unwrap_err());
        (&busy).read_exact(&mut vec![0; 1 << 20]).unwrap();
        rig.daemon.restart(Signal::KILL);
    });
    rig.wait_for_app();
    assert_eq!(rig.ask(Order::Recall), ErrorKind::ConnectionReset.to_string());
    traffic::bulk(rig, 2);
}

/// After `disrupt`, an open connection is reset and the same forward leads to the new app.
pub fn recover(rig: &mut Rig, disrupt: impl FnOnce(&mut Rig)) {
    let stream = dial(rig.echo);
    assert_echoes(&stream, b"before");
    // The proxy may learn of the loss only when the next guest's driver starts.
    stream.set_read_timeout(Some(crate::rig::BOOT)).unwrap();
    disrupt(rig);
    assert_reset(&stream);
    rig.wait_for_app();
    traffic::bulk(rig, 2);
}
