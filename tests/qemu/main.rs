//! The `attach` runtime with a real guest: a stock Linux kernel under QEMU, with our agent inside.
//!
//! A boot is slow, so each test boots once and runs several cases. `docs/testing.md` has the details.

mod hybrid;
mod image;
mod lifecycle;
mod machine;
mod rig;
#[path = "../support/mod.rs"]
mod support;
mod traffic;

use ringway_test_guest::Order;

use self::lifecycle::recover;
use self::machine::Shape;
use self::rig::Rig;

fn run_common_cases(rig: &mut Rig, bulk_mebibytes: usize) {
    rig.run("bulk both ways at once", |rig| traffic::bulk(rig, bulk_mebibytes));
    rig.run("half-close by the client", traffic::half_close_by_the_client);
    rig.run("half-close by the app", traffic::half_close_by_the_app);
    rig.run("reset each way", traffic::reset_each_way);
    rig.run("200 connections at once", traffic::two_hundred_connections);
    rig.run("pause under traffic", lifecycle::pause_under_traffic);
}

#[test]
fn a_usual_guest() {
    let Some(mut rig) = Rig::boot(Shape::USUAL) else { return };
    assert_eq!(rig.ring_features(), [true; 2]);
    run_common_cases(&mut rig, 200);
    rig.run("ports", traffic::ports_come_and_go);
    rig.run("a stalled client", traffic::a_stalled_client_delays_no_other);
    rig.run("a stalled agent", traffic::small_packets_pile_up_behind_a_stalled_agent);
    rig.run("a process sandbox is denied AF_VSOCK", |rig| {
        assert_eq!(rig.ask(Order::Probe), "socket: true, io_uring: true\nsocket: false, io_uring: false\n");
    });
}

#[test]
fn a_guest_without_event_idx_or_indirect_descriptors() {
    let shape = Shape { device: ",event_idx=off,indirect_desc=off", ..Shape::USUAL };
    let Some(mut rig) = Rig::boot(shape) else { return };
    assert_eq!(rig.ring_features(), [false; 2]);
    run_common_cases(&mut rig, 20);
}

#[test]
fn a_guest_with_two_cpus_and_four_memory_regions() {
    let Some(mut rig) = Rig::boot(Shape { regions: 4, cpus: 2, ..Shape::USUAL }) else { return };
    run_common_cases(&mut rig, 20);
    // The guest is asked to spread its buffers over all four, but is free to leave one out.
    assert!(rig.regions_touched() > 1);
}

#[test]
fn a_guest_that_is_replaced() {
    let Some(mut rig) = Rig::boot(Shape::USUAL) else { return };
    for _ in 0..2 {
        rig.run("the daemon is killed and started again", lifecycle::lose_the_daemon);
    }
    let descriptors = rig.daemon.descriptors();
    for _ in 0..2 {
        rig.run("the agent is killed", |rig| recover(rig, |rig| drop(rig.order(Order::KillAgent))));
    }
    rig.run("the guest reboots", |rig| recover(rig, |rig| drop(rig.order(Order::Reboot))));
    rig.run("the machine is reset", |rig| recover(rig, |rig| rig.machine.execute("system_reset")));
    for _ in 0..2 {
        rig.run("QEMU is killed and started again", |rig| recover(rig, Rig::replace_machine));
    }
    assert_eq!(rig.regions_touched(), 1, "the daemon still maps a dead guest's memory");
    support::eventually("the daemon's descriptors are back", || rig.daemon.descriptors() <= descriptors);
}

#[test]
fn a_guest_behind_a_hybrid_socket() {
    let Some(mut rig) = Rig::boot_hybrid() else { return };
    let descriptors = rig.daemon.descriptors();
    rig.run("bulk both ways at once", |rig| traffic::bulk(rig, 20));
    rig.run("half-close by the client", traffic::half_close_by_the_client);
    rig.run("half-close by the app", traffic::half_close_by_the_app);
    rig.run("reset each way", traffic::reset_each_way);
    rig.run("200 connections at once", traffic::two_hundred_connections);
    rig.run("the agent is killed", |rig| recover(rig, |rig| drop(rig.order(Order::KillAgent))));
    for _ in 0..2 {
        rig.run("the VM is restarted, with another context id", |rig| recover(rig, Rig::replace_machine));
    }
    assert_eq!(rig.daemon.metric("ringway_direct_bytes_total"), 0);
    support::eventually("the daemon's descriptors are back", || rig.daemon.descriptors() <= descriptors);

    for _ in 0..2 {
        rig.run("the daemon is killed and started again", lifecycle::lose_the_daemon);
    }
    let mut frozen = Vec::new();
    for _ in 0..2 {
        rig.run("the guest is not told that its connections are dead", |rig| {
            frozen.push(rig.strand_guest());
            traffic::bulk(rig, 2);
        });
    }
}
