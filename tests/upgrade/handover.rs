//! What an upgrade keeps, what it cuts, and what it tells a supervisor.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::rig::{
    Installed, NEVER, REAL, TAKEN_OVER, ask, assert_finished, assert_reset, read_answer, release, signal,
    start_app, wait_until_held,
};
use crate::support::{
    ECHO_PORT, PATIENCE, assert_echoes, assert_echoes_datagram, cannot_run, descendants, dial, eventually,
    free_port, read_head, receive_datagram, udp_client,
};

/// The inodes of the sockets that listen, or are bound for UDP, on these ports.
fn inodes(addresses: &[SocketAddr]) -> BTreeSet<String> {
    let tables = ["tcp", "udp"].map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap());
    let rows =
        tables.iter().flat_map(|table| table.lines()).map(|row| Vec::from_iter(row.split_whitespace()));
    let is_ours = |local: &str| addresses.iter().any(|it| local == format!("0100007F:{:04X}", it.port()));
    rows.filter(|row| is_ours(row[1]) && row[2] == "00000000:0000").map(|row| row[9].to_owned()).collect()
}

#[test]
fn every_listener_stays_the_same_socket() {
    let folder = tempfile::tempdir().unwrap();
    let arguments =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -out cert -keyout key";
    if Command::new("openssl").args(arguments.split(' ')).current_dir(&folder).output().is_err() {
        return cannot_run("openssl is not installed");
    }
    let rig = Installed::with_command("gateway-tls = '127.0.0.1:0'", |command| {
        command.current_dir(&folder).args(["--tls-cert", "cert", "--tls-key", "key", "--cores", "2"]);
    });
    let daemon = &rig.daemon;
    let app = start_app(daemon, json!({ "proxy_port": true, "http_port": true }));
    let [proxy, http] =
        ["proxy_address", "http_address"].map(|name| app.created[name].as_str().unwrap().parse().unwrap());
    let plain = app.forward(ECHO_PORT);
    let gated = app.forward_with(json!({ "guest_port": ECHO_PORT, "auth": true }));
    let udp = app.forward_with(json!({ "guest_port": ECHO_PORT, "protocol": "udp" }));
    let secure = daemon.gateway_tls.unwrap();
    let all = [daemon.api.address(), daemon.gateway, secure, proxy, http, plain, gated, udp];
    let (sockets, instance) = (inodes(&all), read_answer(&ask(http, "/")).1);
    assert!(sockets.len() >= all.len());

    let mut baseline = None;
    for _ in 0..3 {
        rig.upgrade();
        for (address, target) in [
            (daemon.api.address(), "/v1/sandboxes/app/expose/8080/"),
            (daemon.gateway, "/app/8080/"),
            (proxy, "/proxy/8080/"),
            (http, "/"),
        ] {
            assert_eq!(read_answer(&ask(address, target)).1, instance, "{target}");
        }
        let mut curl = Command::new("curl");
        curl.args(["-qsk", "--noproxy", "*", "-m", "30", &format!("https://{secure}/app/8080/")]);
        assert_eq!(curl.output().unwrap().stdout, instance.as_bytes());
        assert_echoes(&dial(plain), b"ping");
        let (mut caller, token) = (dial(gated), app.created["token"].as_str().unwrap());
        write!(caller, "CONNECT app:1 HTTP/1.1\r\nProxy-Authorization: Bearer {token}\r\n\r\n").unwrap();
        assert!(read_head(&caller).starts_with("HTTP/1.1 200"));
        assert_echoes(&caller, b"ping");
        assert_echoes_datagram(&udp_client(udp), b"ping");
        assert!(inodes(&all).intersection(&sockets).count() >= all.len());
        drop(caller);
        let baseline = *baseline.get_or_insert_with(|| daemon.descriptors());
        eventually("no descriptor is left over", || daemon.descriptors() <= baseline);
    }
    // No copy of an inherited socket keeps a port.
    app.delete();
    assert!(inodes(&[proxy, http, plain, gated, udp]).is_disjoint(&sockets));
    eventually("its processes are reaped", || descendants(daemon.pid()).is_empty());
}

#[test]
fn a_new_sandbox_inherits_nothing_from_the_hand_over() {
    let rig = Installed::with_command("", |command| {
        // The daemon raises this soft limit, and its commands must not see that.
        let mut limited = Command::new("sh");
        limited.args(["-c", "ulimit -Sn 512; exec \"$@\" 2>>\"$TMPDIR/log\"", "sh"]);
        limited.arg(command.get_program()).args(command.get_args());
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => limited.env(name, value),
                None => limited.env_remove(name),
            };
        }
        *command = limited;
    });
    start_app(&rig.daemon, json!({ "ports": [ECHO_PORT] }));
    let look = || {
        let script = "ulimit -Sn; ls /proc/self/fd; env | cut -d= -f1 | sort; grep SigBlk /proc/self/status";
        let sandbox = rig.daemon.create(json!({ "command": ["sh", "-c", script] }));
        assert_eq!(sandbox.wait_for_exit(), 0);
        sandbox.wait_for_output("SigBlk");
        sandbox.logs()
    };
    let before = look();
    // The fourth is that of `ls` itself.
    assert_eq!(Vec::from_iter(before.lines().map_while(|line| line.parse::<u32>().ok())), [512, 0, 1, 2, 3]);
    rig.upgrade();
    rig.upgrade();
    assert_eq!(look(), before);
}

#[test]
fn requests_finish_in_the_grace_while_new_clients_wait() {
    let rig = Installed::start(&format!("upgrade-grace = '{NEVER}'"));
    let (daemon, app) = (&rig.daemon, start_app(&rig.daemon, json!({})));
    let forward = app.forward(ECHO_PORT);
    let (held, idle) = (ask(daemon.gateway, "/app/8080/held/a"), ask(daemon.gateway, "/app/8080/"));
    wait_until_held(&app, "a");
    read_answer(&idle);

    let before = daemon.log().len();
    signal(daemon.pid(), Signal::USR2);
    assert_finished(&idle, "an idle client");
    let queued = [ask(daemon.gateway, "/app/8080/"), ask(daemon.api.address(), "/v1/sandboxes/app/ports")];
    let raw = dial(forward);
    // This one is not lost either.
    signal(daemon.pid(), Signal::USR2);
    release(&app);
    assert!(read_answer(&held).0.contains("\nconnection: close\r"));
    queued.iter().for_each(|client| drop(read_answer(client)));
    assert_echoes(&raw, b"ping");
    drop(raw);
    eventually("it is upgraded twice", || daemon.log()[before..].matches(TAKEN_OVER).count() == 2);
}

#[test]
fn a_slow_api_call_delays_the_upgrade_and_no_client() {
    let rig = Installed::start(&format!("drain-timeout = '{NEVER}'"));
    let mut call = dial(rig.daemon.api.address());
    let (head, body) = ("POST /v1/sandboxes HTTP/1.1\r\nHost: localhost", r#"{"runtime":"attach"}"#);
    write!(call, "{head}\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
    read_head(&call);
    rig.upgrade_until("has passed its trial");
    for _ in 0..10 {
        rig.daemon.api.get("/v1/health").json(200);
    }
    call.write_all(body.as_bytes()).unwrap();
    assert!(read_head(&call).starts_with("HTTP/1.1 201"));
    rig.wait_for_log(0, TAKEN_OVER);
    assert_eq!(rig.daemon.api.get("/v1/health").json(200)["sandboxes"], 1);
}

#[test]
fn a_connection_that_outlasts_the_grace_is_reset() {
    let rig = Installed::start("upgrade-grace = '200ms'");
    let forward = start_app(&rig.daemon, json!({})).forward(ECHO_PORT);
    let lasting = dial(forward);
    assert_echoes(&lasting, b"ping");
    assert!(rig.upgrade().contains("still open after 200ms are reset"));
    assert_reset(&lasting, "a forward's client");
    assert_echoes(&dial(forward), b"ping");
}

#[test]
fn a_stop_overtakes_an_upgrade() {
    let mut rig = Installed::start(&format!("upgrade-grace = '{NEVER}'\ndrain-timeout = '200ms'"));
    let lasting = dial(start_app(&rig.daemon, json!({})).forward(ECHO_PORT));
    let idle = ask(rig.daemon.gateway, "/app/8080/");
    read_answer(&idle);
    assert_echoes(&lasting, b"ping");
    signal(rig.daemon.pid(), Signal::USR2);
    assert_finished(&idle, "an idle client");
    assert!(rig.daemon.stop(Signal::TERM).success());
    assert!(!rig.daemon.log().contains(TAKEN_OVER));
}

#[test]
fn clients_wait_for_an_agent_that_is_slow_to_return() {
    let rig = Installed::start("");
    let (daemon, app) = (&rig.daemon, start_app(&rig.daemon, json!({})));
    let forward = app.forward(ECHO_PORT);
    let udp = udp_client(app.forward_with(json!({ "guest_port": ECHO_PORT, "protocol": "udp" })));
    let processes = descendants(daemon.pid());
    processes.iter().for_each(|&pid| signal(pid, Signal::STOP));
    rig.upgrade();

    let raw = dial(forward);
    udp.send(b"early").unwrap();
    let api = daemon.api.address();
    let requests = [
        ask(daemon.gateway, "/app/8080/"),
        ask(api, "/v1/sandboxes/app/expose/8080/"),
        ask(api, "/v1/sandboxes/app/ports"),
        ask(api, "/v1/sandboxes/app/endpoints/8080?resolve_internal=true"),
    ];
    // Both listeners have got past those clients, and the sandbox holds up nothing else.
    read_answer(&ask(daemon.gateway, "/status.ok"));
    assert_ne!(app.record()["state"], "running");

    processes.iter().for_each(|&pid| signal(pid, Signal::CONT));
    assert_echoes(&raw, b"ping");
    assert_eq!(receive_datagram(&udp), b"early");
    requests.iter().for_each(|client| drop(read_answer(client)));
}

#[test]
fn a_changed_setting_takes_effect() {
    let rig = Installed::start("");
    let moved = SocketAddr::from(([127, 0, 0, 1], free_port()));
    fs::write(rig.path("config"), "domain = 'moved.test'").unwrap();
    rig.install_script(&format!("exec {REAL} \"$@\" --gateway {moved}"));
    start_app(&rig.daemon, json!({}));
    rig.upgrade();
    let link = rig.daemon.api.post("/v1/preview", json!({ "sandbox": "app", "port": 8080 })).json(200);
    assert!(link["url"].as_str().unwrap().contains(&format!(".moved.test:{}/", moved.port())), "{link}");
    read_answer(&ask(moved, "/app/8080/"));
    assert!(TcpStream::connect(rig.daemon.gateway).is_err());
}

#[test]
fn a_service_manager_is_told_of_each_step() {
    let folder = tempfile::tempdir().unwrap();
    let manager = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut message = [0; 256];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let mut rig = Installed::with_command("", |it| _ = it.env("NOTIFY_SOCKET", folder.path().join("notify")));
    assert_eq!(next(), "READY=1");
    let mut last_time = 0;
    for outcome in [TAKEN_OVER, "given up"] {
        rig.upgrade_until(outcome);
        let time: u64 = next().strip_prefix("RELOADING=1\nMONOTONIC_USEC=").unwrap().parse().unwrap();
        assert!(time > std::mem::replace(&mut last_time, time));
        assert_eq!(next(), "READY=1");
        rig.remove_binary();
    }
    assert!(rig.daemon.stop(Signal::TERM).success());
    assert_eq!(next(), "STOPPING=1");
}
