//! A frontend that is stuck, asks too much, or passes descriptors that are not what they should be.

use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{EventfdFlags, epoll, eventfd};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::Signal;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::FrontendReq::*;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::agent::Agent;
use crate::floods::credit_requests;
use crate::frontend::*;
use crate::scene::{Scene, assert_is_cut, keep_on};
use crate::support::assert_echoes;

/// Stops a queue and starts it again.
pub fn restarts(agent: &mut Agent) {
    let frontend = &mut agent.machine.frontend;
    [false, true].into_iter().for_each(|enable| frontend.set_vring_enable(TRANSMIT, enable).unwrap());
}

#[test]
fn a_stuck_frontend_gives_way_to_the_next() {
    let scene = Scene::new();
    let request = message(SET_FEATURES, &[0; 8]);
    let silent = scene.connect();
    let mut agent = scene.boot();
    assert_is_cut(silent);
    scene.assert_carries(&mut agent);

    agent.machine.socket.write_all(&request[..15]).unwrap();
    assert_echoes(&scene.neighbour, b"unharmed");
    let stuck = std::mem::replace(&mut agent, scene.boot());
    assert_is_cut(&stuck.machine.socket);
    scene.assert_carries(&mut agent);

    agent.machine.socket.write_all(&request[..15]).unwrap();
    scene.finish();
}

#[test]
fn a_frontend_that_reads_no_answers_gives_way_too() {
    let scene = Scene::new();
    let deaf = scene.connect();
    (&deaf).write_all(&message(GET_FEATURES, &[]).repeat(5000)).unwrap();
    scene.assert_carries(&mut scene.boot());
    scene.finish();
}

#[test]
fn a_working_frontend_keeps_its_place_and_a_stuck_one_does_not_hold_up_the_end() {
    let mut scene = Scene::new();
    let mut agent = scene.boot();
    let _next = scene.connect();
    scene.beside_neighbour("it has echoed", || scene.assert_carries(&mut agent).peer_addr().is_ok());
    agent.machine.socket.write_all(&[1]).unwrap();
    scene.neighbour.shutdown(std::net::Shutdown::Both).unwrap();
    assert!(scene.daemon.stop(Signal::TERM).success());
}

#[test]
fn requests_and_descriptors_out_of_bounds_cost_the_connection() {
    let scene = Scene::new();
    let event = eventfd(0, EventfdFlags::CLOEXEC).unwrap();
    let (small, huge) = (memory_file(REGION_BYTES, false), memory_file(1 << 46, false));
    let table = |regions: &[u64]| {
        let fields = regions.iter().zip(0..).flat_map(|(&bytes, index)| [index << 50, bytes, index << 50, 0]);
        let words = std::iter::once(regions.len() as u64).chain(fields);
        message(SET_MEM_TABLE, &Vec::from_iter(words.flat_map(u64::to_ne_bytes)))
    };
    let one_region = [0, 1 << 40, REGION_BYTES, 1 << 40, 0].map(u64::to_ne_bytes).concat();
    let mut cases = vec![
        (table(&[1 << 46]), vec![huge.as_fd()]),
        (table(&[1 << 39; 3]), vec![huge.as_fd(); 3]),
        (table(&[2 * REGION_BYTES]), vec![small.as_fd()]),
        (table(&[REGION_BYTES; 33]), vec![small.as_fd(); 33]),
        (table(&[REGION_BYTES]), vec![small.as_fd(); 200]),
        (table(&[REGION_BYTES]), vec![event.as_fd()]),
        (message(SET_OWNER, &[]), vec![event.as_fd()]),
        (message(SET_FEATURES, &[0; 5000]), vec![]),
        (message(ADD_MEM_REG, &one_region), vec![small.as_fd()]),
    ];
    let others: [OwnedFd; 4] = [
        rustix::pipe::pipe().unwrap().1,
        UnixStream::pair().unwrap().0.into(),
        epoll::create(epoll::CreateFlags::CLOEXEC).unwrap(),
        memory_file(0, false).into(),
    ];
    for request in [SET_VRING_KICK, SET_VRING_CALL] {
        cases.extend(others.iter().map(|other| (message(request, &[0; 8]), vec![other.as_fd()])));
    }
    for (request, descriptors) in cases {
        let mut socket = scene.connect();
        // It claims every extension, offered or not.
        socket.write_all(&message(SET_PROTOCOL_FEATURES, &u64::MAX.to_ne_bytes())).unwrap();
        let descriptors = Vec::from_iter(descriptors.iter().map(AsRawFd::as_raw_fd));
        socket.send_with_fds(&[&request[..]], &descriptors).unwrap();
        assert_is_cut(socket);
        scene.assert_descriptors_are_bounded();
    }
    scene.wait_for_log("the guest's memory is over 1024 GiB");
    scene.assert_carries(&mut scene.boot());
    scene.finish();
}

#[test]
fn a_call_descriptor_that_is_full_and_blocking_holds_up_nobody() {
    let scene = Scene::new();
    let mut agent = scene.boot();
    let call = eventfd(0, EventfdFlags::CLOEXEC).unwrap();
    rustix::io::write(&call, &(u64::MAX - 1).to_ne_bytes()).unwrap();
    for index in [RECEIVE, TRANSMIT] {
        agent.machine.tell(SET_VRING_CALL, &(index as u64).to_ne_bytes(), &[call.as_raw_fd()]);
    }
    restarts(&mut agent);
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // The kernel looks at this flag twice in one write.
        scope.spawn(|| {
            keep_on("the test is over", || {
                for flags in [OFlags::NONBLOCK, OFlags::empty()].repeat(2000) {
                    fcntl_setfl(&call, flags).unwrap();
                }
                is_over.load(Ordering::Relaxed)
            })
        });
        let mut rounds = 0;
        scene.beside_neighbour("there have been many calls", || {
            rounds += usize::from(agent.machine.room() > 0);
            credit_requests(&mut agent);
            rounds > 800
        });
        is_over.store(true, Ordering::Relaxed);
    });
    scene.assert_carries(&mut agent);
    scene.finish();
}

#[test]
fn floods_of_requests_and_of_frontends_leave_nothing_behind() {
    let scene = Scene::new();
    let mut agent = scene.boot();
    let (table, mut rounds) = (regions_of(&agent.machine.memory), 0);
    scene.beside_neighbour("the burst is used up", || {
        restarts(&mut agent);
        vhost::VhostBackend::set_mem_table(&agent.machine.frontend, &table).unwrap();
        let call = agent.machine.queues[RECEIVE].call.as_raw_fd();
        agent.machine.tell(SET_VRING_CALL, &[0; 8], &[call]);
        rounds += 1;
        rounds > 300
    });
    scene.assert_descriptors_are_bounded();
    scene.assert_carries(&mut agent);

    // These would take a minute, were they still read after it has gone.
    agent.machine.socket.write_all(&message(RESET_OWNER, &[]).repeat(15_000)).unwrap();
    drop(agent);
    scene.beside_neighbour("a frontend has come and gone", || {
        let mut socket = scene.connect();
        socket.write_all(&message(GET_FEATURES, &[])).unwrap();
        std::io::Read::read_exact(&mut socket, &mut [0; 20]).is_ok()
    });
    scene.assert_descriptors_are_bounded();
    scene.finish();
}
