//! Agents, proxies, tunnels and listeners come and go. Each case is repeated, as state tends to survive once.

use std::io::ErrorKind::{ConnectionRefused, ConnectionReset};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ringway_agent::engine::{Engine, Transport};
use ringway_proxy::{Error, Port};
use ringway_tunnel::control::{MAX_PORTS, Message};

use crate::rig::*;
use crate::traffic::*;

#[test]
fn guests_are_spread_over_the_cores() {
    let proxy = Arc::new(start_proxy(2));
    let mut rigs: Vec<_> = (0..4).map(|_| Rig::on(proxy.clone())).collect();
    assert_eq!(rigs.iter().map(|rig| rig.guest.core()).collect::<Vec<_>>(), [0, 1, 0, 1]);
    block_on(rigs[1].guest.remove());
    rigs[1] = Rig::on(proxy);
    assert_eq!(rigs[1].guest.core(), 1);
    for rig in &rigs {
        let (client, app) = rig.pair();
        converse(&client, &app);
    }
}

#[test]
fn a_lost_agent_resets_its_connections_and_a_new_one_serves_the_same_forward() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        let (client, app) = rig.pair();
        converse(&client, &app);
        rig.engine = None;
        assert_eq!(receive_to_end(&client), (0, Err(ConnectionReset)));
        assert_eq!(receive_to_end(&app), (0, Err(ConnectionReset)));
        block_on(rig.guest.status().wait_for(|status| !status.connected)).unwrap();
        assert_turned_away(rig.address);
        assert!(matches!(block_on(rig.guest.scan_ports()), Err(Error::NotConnected)));
        rig.start_agent();
    }
}

#[test]
fn an_agent_outlives_its_proxy_and_repeats_its_reports() {
    let mut rig = Rig::new();
    let ports = vec![Port { port: 80, protocol: "tcp".into(), process: "app".into() }];
    rig.engine.as_ref().unwrap().report(Message::Ports { ports: ports.clone(), scan: 0 });
    rig.engine.as_ref().unwrap().report(Message::Exit { code: 7 });
    for _ in 0..3 {
        block_on(rig.guest.status().wait_for(|status| status.exit_code == Some(7) && status.ports == ports))
            .unwrap();
        let (client, app) = rig.pair();
        converse(&client, &app);

        std::fs::remove_file(rig.socket_path()).unwrap();
        rig.proxy = Arc::new(start_proxy(1));
        rig.guest = add_guest(&rig.proxy, &rig.socket_path());
        rig.address = forward(&rig.guest, rig.app.local_addr().unwrap().port());
        assert_eq!(receive_to_end(&app), (0, Err(ConnectionReset)));
        block_on(rig.guest.status().wait_for(|status| status.connected)).unwrap();
    }
}

#[test]
fn control_messages_pass_both_ways_beyond_the_window() {
    let rig = Rig::without_agent(Arc::new(start_proxy(1)));
    let (sender, messages) = mpsc::channel();
    let engine =
        Engine::start(Transport::VhostUser(rig.socket_path()), move |it| sender.send(it).unwrap()).unwrap();
    block_on(rig.guest.status().wait_for(|status| status.connected)).unwrap();
    assert!(matches!(messages.recv_timeout(PATIENCE), Ok(Message::Clock { unix_us: 1.. })));
    assert_eq!(messages.recv_timeout(PATIENCE), Ok(Message::HostPorts { id: 0, ports: Vec::new() }));
    assert_eq!(messages.recv_timeout(PATIENCE), Ok(Message::WatchPorts { wanted: true }));
    for round in 0..3 {
        block_on(rig.guest.signal(15)).unwrap();
        assert_eq!(messages.recv_timeout(PATIENCE), Ok(Message::Signal { number: 15 }));

        let port = |port| Port { port, protocol: "tcp".into(), process: format!("{round:060}") };
        let ports: Vec<_> = (1..=MAX_PORTS as u16).map(port).collect();
        std::thread::scope(|scope| {
            let scan = scope.spawn(|| block_on(rig.guest.scan_ports()).unwrap());
            let Ok(Message::ScanPorts { id }) = messages.recv_timeout(PATIENCE) else {
                panic!("no request came")
            };
            engine.report(Message::Ports { ports: ports.clone(), scan: id });
            assert_eq!(scan.join().unwrap(), ports);
        });
    }
}

#[test]
fn tunnels_roll_over_with_no_failed_stream() {
    let mut proxy = start_proxy(1);
    proxy.set_streams_per_tunnel(5);
    let rig = Rig::on(Arc::new(proxy));
    let (oldest_client, oldest_app) = rig.pair();
    for _ in 0..1000 {
        let (client, app) = rig.pair();
        converse(&client, &app);
        converse(&oldest_client, &oldest_app);
    }
    // That is more tunnels than a device holds, so the drained ones have been closed.
    assert!(rig.counters().roll_overs_total > 100, "{:?}", rig.counters());
    assert_eq!(rig.counters().refused_total, 0);
    carry(&oldest_app, &oldest_client, 4 << 20);
}

#[test]
fn a_closed_forward_frees_its_port_and_keeps_its_connections() {
    let rig = Rig::new();
    // An address of its own, so that no other test takes the port in between.
    let mut listener = TcpListener::bind("127.0.0.77:0").unwrap();
    let address = listener.local_addr().unwrap();
    for _ in 0..50 {
        let id = block_on(rig.guest.forward(listener, rig.app.local_addr().unwrap().port())).unwrap();
        let (client, app) = (dial(address), accept(&rig.app));
        block_on(rig.guest.close_forward(id));
        assert_eq!(TcpStream::connect(address).unwrap_err().kind(), ConnectionRefused);
        listener = TcpListener::bind(address).unwrap();
        converse(&client, &app);
    }
}

#[test]
fn removal_resets_open_connections_but_not_those_that_were_finished() {
    let rig = Rig::new();
    let ((open, _its_app), (finished, its_app)) = (rig.pair(), rig.pair());
    send(&its_app, 20_000);
    drop(its_app);
    eventually("the proxy has sent the FIN", || rig.counters().undelivered == 1);

    block_on(rig.guest.remove());
    assert_eq!(receive_to_end(&open), (0, Err(ConnectionReset)));
    assert_eq!(receive_to_end(&finished), (20_000, Ok(())));
    assert!(matches!(block_on(rig.guest.counters()), Err(Error::Removed)));
}

#[test]
fn a_client_waits_for_an_agent_that_is_awaited_but_not_for_ever() {
    let proxy = Arc::new(start_proxy(1));
    let [mut returning, lost] = [(); 2].map(|()| Rig::without_agent(proxy.clone()));
    block_on(returning.guest.await_agent(PATIENCE * 2)).unwrap();
    block_on(lost.guest.await_agent(Duration::from_millis(1))).unwrap();
    let (mut waiting, mut failing) = (dial(returning.address), dial(lost.address));
    waiting.write_all(b"!").unwrap();
    assert_eq!(failing.read(&mut [0]).unwrap_err().kind(), ConnectionReset);
    assert!(!lost.guest.status().borrow().is_awaited);

    returning.start_agent();
    assert_eq!(accept(&returning.app).read(&mut [0]).unwrap(), 1);
}
