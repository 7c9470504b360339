//! What the agent does to its network, in guests of many kinds.

use std::io::ErrorKind::{ConnectionRefused, NetworkUnreachable};
use std::net::TcpStream;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::rig::*;

/// Prints nothing for a network that is as the kernel made it.
const CHANGES: &str =
    "nft list ruleset; ip -o address show scope global; ip route show default; ip -6 route show default";

#[test]
fn without_the_flag_it_changes_nothing() {
    isolated(|| {
        let _rig = Rig::with("exec $AGENT");
        assert_eq!(sh(CHANGES), "");
    });
}

#[test]
fn a_step_that_fails_leaves_no_route_and_host_ports_work() {
    isolated(|| {
        // With no raw socket, and with the table's name owned by another program.
        let owner = "(echo 'add table inet ringway { flags owner; }'; exec sleep 60) | nft -i > /dev/null &
                     until nft list tables | grep -q .; do sleep 0.01; done; exec";
        for (start, step) in [("exec setpriv --bounding-set -net_raw", "sockets"), (owner, "nftables table")]
        {
            let attempt = || {
                let rig = Rig::with(&format!("{start} $AGENT --egress"));
                assert!(rig.log().contains(step), "{}", rig.log());
                assert!(!sh(CHANGES).contains(" lo"), "{}", sh(CHANGES));
                assert_eq!(refusal(at(ORIGINS[0], 80)), NetworkUnreachable);
                let service = rig.origin(80);
                rig.grant(&[80]);
                assert_joined(&dial(at(LOOPBACK[0], 80)).unwrap(), &service);
            };
            std::thread::scope(|scope| scope.spawn(attempt).join().unwrap());
        }
    });
}

#[test]
fn a_guest_without_ipv6_has_the_rest() {
    isolated(|| {
        let rig = Rig::with("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6; exec $AGENT --egress");
        let origin = rig.origin(80);
        assert!(rig.grant(&[80]).is_empty());
        for host in [ORIGINS[0], LOOPBACK[0]] {
            assert_joined(&dial(at(host, 80)).unwrap(), &origin);
        }
        assert!(dial(at(ORIGINS[1], 80)).is_err());
    });
}

#[test]
fn a_new_agent_takes_over_from_the_last() {
    isolated(|| {
        let mut rig = Rig::new();
        let (origin, before) = (rig.origin(80), sh(CHANGES));
        for _ in 0..2 {
            ORIGINS.iter().for_each(|host| _ = assert_joined(&dial(at(host, 80)).unwrap(), &origin));
            rig.replace_agent("exec $AGENT --egress");
            assert_eq!((sh(CHANGES), rig.log()), (before.clone(), String::new()));
        }
    });
}

#[test]
fn a_real_card_keeps_its_routes_and_addresses() {
    isolated(|| {
        let rig = Rig::with(
            "ip link add card type veth peer name wire netns 1; ip link set card up
             ip address add 203.0.113.2/24 dev card; ip address add 2001:db8:2::2/64 dev card nodad
             exec $AGENT --egress",
        );
        let script = "ip link set wire up; ip address add 203.0.113.1/24 dev wire; ip address add 2001:db8:2::1/64 dev wire nodad";
        rig.on_host(|| sh(script));
        let (origin, own) = (rig.origin(80), listen(at("::", 80)));
        for (family, card, gateway) in
            [(0, "203.0.113.2", "203.0.113.1"), (1, "2001:db8:2::2", "2001:db8:2::1")]
        {
            assert_joined(&dial(at(gateway, 80)).unwrap(), &origin);
            assert_joined(&dial(at(card, 80)).unwrap(), &own);
            assert_joined(&rig.on_host(|| dial(at(card, 80)).unwrap()), &own);
            assert_joined(&dial(at(ORIGINS[family], 80)).unwrap(), &origin);
            assert_eq!(refusal(at(DENIED[family], 80)), ConnectionRefused);
            sh(&format!("ip route add default via {gateway} metric 20000"));
            assert_joined(&dial(at(DENIED[family], 80)).unwrap(), &origin);
        }
        assert_eq!(rig.counters().outbound_total, 2);
    });
}

#[test]
fn only_the_guests_own_addresses_answer_a_ping() {
    isolated(|| {
        let _rig = Rig::new();
        sh("echo 0 0 > /proc/sys/net/ipv4/ping_group_range");
        for (family, domain, protocol, request) in
            [(0, Domain::IPV4, Protocol::ICMPV4, 8), (1, Domain::IPV6, Protocol::ICMPV6, 128)]
        {
            let socket = Socket::new(domain, Type::DGRAM, Some(protocol)).unwrap();
            socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
            for host in [ORIGINS[family], DENIED[family], OWN[family]] {
                socket.send_to(&[request, 0, 0, 0, 0, 0, 0, 1], &at(host, 0).into()).unwrap();
            }
            assert_eq!(socket.peek_sender().unwrap().as_socket(), Some(at(OWN[family], 0)));
        }
    });
}

#[test]
fn root_that_flushes_the_rules_reaches_nothing_more() {
    isolated(|| {
        let rig = Rig::new();
        let (origin, datagrams) = (rig.origin(80), rig.on_host(|| udp(at("::", 80))));
        sh("nft flush ruleset");
        for host in [ORIGINS, DENIED, LOOPBACK].concat() {
            // Over IPv4 nothing answers, as the kernel sends no reset from an address that is not its own.
            assert!(TcpStream::connect_timeout(&at(host, 80), Duration::from_millis(200)).is_err(), "{host}");
            udp(at("::", 0)).send_to(b"?", at(host, 80)).unwrap();
        }
        // With rules of its own that skip the question, it only gets as far as the agent.
        sh("nft 'add table ip t; add chain ip t c { type filter hook prerouting priority 0; };
                 add rule ip t c ip daddr 192.0.2.11 meta l4proto { tcp, udp } tproxy to 192.0.0.2:4'");
        assert!(dial(at(DENIED[0], 80)).and_then(|socket| socket.peek(&mut [0])).is_err());
        let socket = udp(at("0.0.0.0", 0));
        socket.connect(at(DENIED[0], 80)).and_then(|()| socket.send(b"?")).unwrap();
        assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), ConnectionRefused);

        assert_no_caller(&origin);
        datagrams.set_nonblocking(true).unwrap();
        assert!(datagrams.recv(&mut [0]).is_err() && rig.counters().outbound_total == 0);
    });
}
