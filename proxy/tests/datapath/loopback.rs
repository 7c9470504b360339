//! The agent tries both loopback families, and routing never waits on port discovery.

use std::net::{Shutdown, SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

use crate::rig::{Rig, accept, dial, eventually, forward};
use crate::traffic::*;

/// Holds a port of both families, so that no other test can listen there, but does not listen itself.
fn reserve_port() -> ([Socket; 2], u16) {
    let reserve = || {
        let sockets =
            [Domain::IPV4, Domain::IPV6].map(|domain| Socket::new(domain, Type::STREAM, None).unwrap());
        sockets[0].bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let port = sockets[0].local_addr().unwrap().as_socket().unwrap().port();
        sockets[1].bind(&SocketAddr::from((std::net::Ipv6Addr::LOCALHOST, port)).into()).ok()?;
        Some((sockets, port))
    };
    (0..100).find_map(|_| reserve()).expect("this test needs ::1")
}

fn listen(socket: Socket, backlog: i32) -> TcpListener {
    socket.listen(backlog).unwrap();
    socket.into()
}

#[test]
fn a_port_is_reached_from_the_moment_that_it_listens_on_either_family() {
    let (rig, ([v4, v6], port)) = (Rig::new(), reserve_port());
    let address = forward(&rig.guest, port);
    assert_turned_away(address);
    assert_eq!(rig.counters().refused_total, 1);

    let v6 = listen(v6, 8);
    converse(&dial(address), &accept(&v6));
    let v4 = listen(v4, 8);
    converse(&dial(address), &accept(&v4));
    rig.wait_until_open(0);
}

#[test]
fn the_app_may_speak_first() {
    let rig = Rig::new();
    let (client, app) = rig.pair();
    converse(&app, &client);
}

#[test]
fn clients_wait_with_their_bytes_while_the_apps_backlog_is_full() {
    const CLIENTS: usize = 4;
    let (rig, ([v4, _v6], port)) = (Rig::new(), reserve_port());
    let (address, app) = (forward(&rig.guest, port), listen(v4, 1));
    let clients: Vec<_> = (0..CLIENTS).map(|_| dial(address)).collect();
    for client in &clients {
        send(client, 30_000);
        client.shutdown(Shutdown::Write).unwrap();
    }
    eventually("the proxy has passed everything on", || {
        rig.counters().received_bytes == CLIENTS as u64 * 30_000
    });
    // The agent works in order, so it has now dialled for each of them.
    let (other_client, other_app) = rig.pair();
    converse(&other_client, &other_app);

    for _ in &clients {
        assert_eq!(receive_to_end(&accept(&app)), (30_000, Ok(())));
    }
    for client in &clients {
        assert_eq!(receive_to_end(client), (0, Ok(())));
    }
}
