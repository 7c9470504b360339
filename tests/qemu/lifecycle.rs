//! Cases in which the guest, its agent or its QEMU pauses or is replaced.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::sync::mpsc;
use std::thread;

use ringway_test_guest::{Noise, digest, pour};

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
