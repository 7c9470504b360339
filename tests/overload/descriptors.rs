//! A daemon that is short of descriptors, or has none. `tests/api/host_limits.rs` has the API's reserve.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::process::CommandExt;
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};
use serde_json::json;

use crate::rig::{
    HTTP_PORT, Rig, assert_refuses, echoing, get, issue, read_answer, read_status, request, route, send,
    try_echoing,
};
use crate::support::{Daemon, ECHO_PORT, assert_echoes, cannot_run, dial, eventually};

#[allow(unsafe_code)]
fn start_under(command: &mut std::process::Command, descriptors: u64) {
    let limit = Rlimit { current: Some(descriptors), maximum: Some(descriptors) };
    // SAFETY: the child makes one system call, which takes no lock and allocates nothing.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nofile, limit)?)) };
}

#[test]
fn under_20_000_descriptors_the_default_cap_has_room_for_15_000_in_one_sandbox() {
    if getrlimit(Resource::Nofile).maximum.is_some_and(|most| most < 20_000) {
        return cannot_run("the hard limit on descriptors is under 20,000");
    }
    let daemon = Daemon::with_command(|command| start_under(command.arg("--mock"), 20_000));
    let connections = daemon.metric("ringway_max_connections");
    assert!(connections / 10 * 9 > 15_000 && connections < 19_000, "{connections}");
}

#[test]
fn by_default_a_sandbox_leaves_descriptors_for_its_neighbours() {
    const LIMIT: usize = 400;
    let rig = Rig::with_command(|command, _| start_under(command, LIMIT as u64));
    // What is not a connection takes descriptors too, so that their number is reached first.
    (0..15)
        .for_each(|_| [&rig.busy, &rig.calm].into_iter().for_each(|sandbox| _ = sandbox.forward(ECHO_PORT)));
    let baseline = rig.daemon.descriptors();
    for _ in 0..3 {
        let crowd = Vec::from_iter((0..LIMIT).map_while(|_| try_echoing(rig.to_busy)));
        assert!((LIMIT / 3..LIMIT - baseline).contains(&crowd.len()), "{}", crowd.len());
        assert_refuses(rig.plain(), &route("busy", ""), "ulimit -Hn");
        rig.wait_for_connections(crowd.len() as u64);
        rig.assert_serves("calm");
        let few = [(); 10].map(|()| echoing(rig.to_calm));
        rig.daemon.create(json!({ "command": ["sleep", "600"] })).delete();
        drop((crowd, few));
        rig.wait_for_baseline(baseline);
    }
}

fn limit_descriptors(daemon: &Daemon, current: Option<u64>) {
    let limit = Rlimit { current, maximum: getrlimit(Resource::Nofile).maximum };
    prlimit(Pid::from_raw(daemon.pid() as i32), Resource::Nofile, limit).unwrap();
}

/// In hundredths of a second, for all its threads.
fn cpu_time(daemon: &Daemon) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/stat", daemon.pid())).unwrap();
    status.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2).map(|it| it.parse::<u64>().unwrap()).sum()
}

/// Answers each query with 192.0.2.1, until it has had none for a minute.
fn serve_dns(socket: UdpSocket) {
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut query = [0; 512];
    while let Ok((_, client)) = socket.recv_from(&mut query) {
        let question = &query[12..][..query[12..].iter().position(|&byte| byte == 0).unwrap() + 5];
        let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 192, 0, 2, 1];
        let reply = [&query[..2], &[0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0], question, &record].concat();
        socket.send_to(&reply, client).unwrap();
    }
}

#[test]
fn with_none_left_nothing_spins_and_everything_recovers() {
    let resolver = UdpSocket::bind("127.0.0.1:0").unwrap();
    let upstream = resolver.local_addr().unwrap().to_string();
    thread::spawn(|| serve_dns(resolver));
    let mut rig = Rig::with_command(|command, folder| {
        fs::create_dir(folder.join("rules")).unwrap();
        fs::write(folder.join("rules/allow.always"), "name.test\n").unwrap();
        command.args(["--dns", &upstream, "--rules-dir", "rules"]);
    });
    let gate = rig.busy.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    let own = rig.daemon.create(json!({ "command": ["sleep", "600"], "proxy_port": true }));
    let endpoint = rig.daemon.api.get(&format!("{}/endpoints/{HTTP_PORT}", own.path)).json(200);
    let own_port = endpoint["endpoint"].as_str().unwrap().split('/').next().unwrap().parse().unwrap();
    let logged = |daemon: &Daemon, text: &str| daemon.log().matches(text).count();

    // The resolver's thread has yet to start in the first round, and runs in the second.
    for round in 1..=2 {
        let (forwarded, mut visitor, mut caller) =
            (echoing(rig.to_calm), rig.plain(), dial(rig.daemon.api.address()));
        assert_eq!((get(&mut visitor, &route("busy", "")).0, get(&mut caller, "/v1/health").0), (200, 200));
        limit_descriptors(&rig.daemon, Some(3));

        let mut waiting = [rig.daemon.api.address(), rig.daemon.gateway, own_port, gate].map(dial);
        waiting.iter_mut().for_each(|client| send(client, &request("/status.ok", 0)));
        let (to_forward, to_tls) = (dial(rig.to_busy), dial(rig.daemon.gateway_tls.unwrap()));
        rig.certificate = issue(rig.folder.path());
        fs::write(rig.folder.path().join("rules/deny.always"), "other.test\n".repeat(round)).unwrap();
        let sandbox = json!({ "runtime": "process", "command": ["true"] }).to_string();
        send(&mut caller, &(request("/v1/sandboxes", sandbox.len()) + &sandbox));
        assert_eq!(read_answer(&mut caller).0, 503);
        assert_eq!(get(&mut visitor, &route("busy", "lookup/name.test")).1, b"failed");
        for complaint in ["the old TLS certificate stays", "The last good rules of deny.always stay"] {
            eventually(complaint, || logged(&rig.daemon, complaint) >= round);
        }

        let (before, lines) = (cpu_time(&rig.daemon), logged(&rig.daemon, "\n"));
        thread::sleep(Duration::from_secs(1));
        assert!(cpu_time(&rig.daemon) - before < 10, "it spins");
        assert!(logged(&rig.daemon, "\n") - lines < 5, "it floods its log");
        assert_echoes(&forwarded, b"still there");

        limit_descriptors(&rig.daemon, getrlimit(Resource::Nofile).maximum);
        assert_eq!(waiting.map(|mut client| read_status(&mut client).0), [404, 200, 400, 407]);
        assert_echoes(&to_forward, b"at last");
        for news in ["the TLS certificate is reloaded", "deny.always is in force"] {
            eventually(news, || logged(&rig.daemon, news) >= round);
        }
        assert_eq!(get(&mut rig.tls_on(to_tls), &route("busy", "lookup/name.test")).1, b"192.0.2.1");
        rig.daemon.create(json!({ "command": ["true"] })).delete();
    }
    assert!(rig.reached("descriptors") > 0);
    rig.wait_for_connections(0);
}
