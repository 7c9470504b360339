mod rig;

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use self::rig::*;
use super::backend::VERSION_1;
use super::pci::{BAR_BYTES, DEVICE_CONFIGURATION, DOORBELLS, MSIX_PENDING, MSIX_TABLE};
use super::virtio::common::*;
use super::*;

const SECOND_BAR: u64 = BAR + BAR_BYTES as u64;
const BELL: u64 = DOORBELLS as u64;

#[test]
fn a_driver_finds_the_devices_and_sizes_their_bars() {
    let rig = Rig::new();
    assert_eq!(
        [0, 1, 2, 3].map(|slot| rig.configuration(slot, 0)),
        [0x0008_1b36, 0x105a_1af4, 0x105a_1af4, !0]
    );
    assert_eq!(rig.read(BAR, DEVICE_CONFIGURATION, 8).to_le_bytes(), *b"ringway-");
    rig.configure(1, 0x10, !0);
    rig.configure(1, 0, !0);
    assert_eq!(
        [0x10, 0].map(|register| rig.configuration(1, register)),
        [BAR_BYTES.wrapping_neg(), 0x105a_1af4]
    );
    assert_eq!(rig.read(BAR, 0, 8), !0);
}

#[test]
fn only_features_that_both_backend_and_vmm_have_are_agreed() {
    let rig = Rig::new();
    let offered = [0, 1, 2].map(|half| {
        rig.write(BAR, DEVICE_FEATURE_SELECT, 4, half);
        rig.read(BAR, DEVICE_FEATURE, 4)
    });
    assert_eq!(offered, [EVENT_IDX, 1, 0]);
    assert!(rig.negotiate(BAR, VERSION_1 | EVENT_IDX));
    for refused in [EVENT_IDX, VERSION_1 | PACKED_RINGS, VERSION_1 | 1 << 28, VERSION_1 | 1 << 30] {
        assert!(!rig.negotiate(BAR, refused));
        rig.write(BAR, STATUS, 1, DRIVER_OK.into());
        assert_eq!(rig.read(BAR, STATUS, 1), u64::from(DRIVER_OK | NEEDS_RESET));
    }
}

#[test]
fn a_masked_interrupt_waits_and_a_reset_forgets_it() {
    let rig = Rig::new();
    let (entry, message) = (MSIX_TABLE + 16, Message { address: 0xfee0_1000, data: 0x41 });
    rig.write(BAR, entry, 8, message.address);
    rig.write(BAR, entry + 8, 4, message.data.into());
    for _ in 0..3 {
        rig.start(BAR);
        assert_eq!(rig.read(BAR, MSIX_PENDING, 8), 0);
        rig.has_work.store(true, Ordering::SeqCst);
        lock(&rig.wires.doorbells)[&(BAR + BELL)].write(1).unwrap();
        let deadline = Instant::now() + PATIENCE;
        while rig.read(BAR, MSIX_PENDING, 8) != 1 << 1 {
            assert!(Instant::now() < deadline, "the backend did not answer the kick");
            std::thread::yield_now();
        }
        assert_eq!(rig.messages(), []);

        rig.write(BAR, entry + 12, 4, 0);
        assert_eq!(rig.messages(), [message]);
        let call = lock(&rig.wires.interrupts)[&FIRST_MSI_LINE].0.try_clone().unwrap();
        assert_eq!(call.read().unwrap(), 1);
        call.write(1).unwrap();

        // The whole function's mask.
        rig.configure(1, 0x40, 3 << 30);
        assert_eq!(rig.messages(), []);
        rig.configure(1, 0x40, 1 << 31);
        rig.write(BAR, STATUS, 1, 0);
        assert_eq!((rig.messages(), rig.doorbells()), (vec![], vec![]));
        rig.write(BAR, entry + 12, 4, 1);
    }
    rig.write(BAR, QUEUE_VECTOR, 2, 3);
    assert_eq!(rig.read(BAR, QUEUE_VECTOR, 2), 0xffff);
}

#[test]
fn a_bad_queue_is_refused_until_the_next_reset() {
    let rig = Rig::new();
    for (size, addresses) in [
        (0, [0, 0, 0]),
        (6, [0, 0, 0]),
        (2048, [0, 0, 0]),
        (8, [8, 0, 0]),
        (8, [0, 1, 0]),
        (8, [0, 0, 2]),
        (8, [MEMORY_BYTES - 112, 0, 0]),
        (8, [0, MEMORY_BYTES - 20, 0]),
        (8, [0, 0, MEMORY_BYTES - 68]),
        (8, [BAR, 0, 0]),
        (8, [!15, !1, !3]),
    ] {
        assert!(!rig.start_with(BAR, size, addresses), "{size} {addresses:x?}");
        assert!(rig.doorbells().is_empty());
    }
    assert!(rig.start_with(BAR, 8, [MEMORY_BYTES - 128, MEMORY_BYTES - 22, MEMORY_BYTES - 72]));
}

#[test]
fn doorbells_follow_a_bar_even_onto_another() {
    let rig = Rig::new();
    let bells = |bars: &[u64]| bars.iter().flat_map(|bar| [bar + BELL, bar + BELL + 4]).collect::<Vec<_>>();
    rig.start(BAR);
    rig.start(SECOND_BAR);
    for (place, connected) in [(0xd000_0000, &[BAR, 0xd000_0000][..]), (BAR, &[BAR]), (0, &[0, BAR])] {
        rig.configure(2, 0x10, place as u32);
        assert_eq!(rig.doorbells(), bells(connected));
    }
    rig.configure(2, 0x04, 0);
    assert_eq!(rig.doorbells(), bells(&[BAR]));
}

#[test]
fn each_way_to_end_is_told_apart() {
    let Rig { bus, .. } = Rig::new();
    assert_eq!(bus.write_port(SLEEP_PORT, &[0x80]), Ok(()));
    assert_eq!(bus.write_port(SLEEP_PORT, &[0x34]), Err(Stop::Guest(Ending::PowerOff)));
    assert_eq!(bus.write_port(RESET_PORT, &[0xfe]), Err(Stop::Guest(Ending::Reboot)));
    bus.memory.write_obj(0x1234u16, GuestAddress(0x472)).unwrap();
    assert_eq!(bus.write_port(RESET_PORT, &[0xfe]), Err(Stop::Guest(Ending::Panic)));
}

#[test]
fn a_stuck_or_dead_backend_is_a_failure_and_no_hang() {
    let (socket, _silent) = UnixStream::pair().unwrap();
    let error = Backend::new(Kind::VSOCK, socket, Duration::from_millis(50)).err().unwrap();
    assert_eq!(error.cause(), "the vsock backend does not answer");

    let rig = Rig::new();
    rig.start(BAR);
    let socket = std::os::fd::AsFd::as_fd(&rig.healths[0]).try_clone_to_owned().unwrap();
    UnixStream::from(socket).shutdown(Shutdown::Both).unwrap();
    let outcome = rig.bus.write_memory(BAR + STATUS as u64, &[0]);
    assert!(matches!(outcome, Err(Stop::Failure(why)) if why.starts_with("lost the virtio-fs backend")));
}

#[test]
fn no_access_breaks_the_machine() {
    let rig = Rig::new();
    let mut state = 0x9e37_79b9_7f4a_7c15u64;
    let mut random = move || {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state
    };
    let check = |outcome| assert!(!matches!(outcome, Err(Stop::Failure(_))), "{outcome:?}");
    for port in 0..=u16::MAX {
        for bytes in [1, 2, 4, 64] {
            check(rig.bus.write_port(port, &vec![random() as u8; bytes]));
            rig.bus.read_port(port, &mut vec![0; bytes]);
        }
    }
    for _ in 0..200 {
        for (slot, bar) in [(1, BAR), (2, SECOND_BAR)] {
            [(0x10, bar as u32), (0x04, 6)]
                .into_iter()
                .for_each(|(at, value)| rig.configure(slot, at, value));
        }
        rig.start(BAR);
        rig.start(SECOND_BAR);
        for _ in 0..500 {
            // Small values and offsets are the ones that mean something.
            let mut data = (random() >> (random() % 64)).to_le_bytes();
            let data = &mut data[..1 + random() as usize % 8];
            let within = [random() % 0x40, 0xff8 + random() % 8][usize::from(random() % 8 == 0)];
            let address = BAR + random() % 17 * 0x1000 + within;
            if random() % 4 == 0 {
                let port = PCI_DATA_PORTS.start + random() as u16 % 4;
                rig.select(random() as u32 % 4, random() as u32 % 256);
                check(rig.bus.write_port(port, data));
                rig.bus.read_port(port, data);
            } else {
                check(rig.bus.write_memory(address, data));
                rig.bus.read_memory(address, data);
            }
        }
    }
}
