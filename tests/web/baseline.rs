//! However exchanges end, descriptors and streams return to where they were.

use crate::rig::*;

/// Leaves clients and apps at every stage of an exchange.
fn leave_halfway(site: &Site, way: Way) -> (Vec<Wire>, Vec<Wire>) {
    let (app, vacancy) = (App::new(), Vacancy::new());
    let route = site.route(way, app.port);
    let (mut clients, mut apps) = (vec![route.dial(), route.dial(), route.dial(), route.dial()], Vec::new());
    clients[1].send(route.get("/", &[]).trim_end());
    clients[2].ask(route.get("/", &["Content-Length: x"])).assert_status(400);
    clients[3].ask(site.route(way, vacancy.port).head("PUT", "/", &["Content-Length: 9"])).assert_status(502);
    let (get, upload) = (route.get("/", &[]), route.head("PUT", "/", &["Content-Length: 9"]));
    for (request, answer) in [
        (get.clone(), ""),
        (get.repeat(2), "HTTP/1.1 200"),
        (upload.clone(), ""),
        (upload, OK),
        (get.clone(), CHUNKED_OK),
        (get.clone(), "HTTP/1.0 200 OK\r\n\r\n"),
        (route.get("/", &WEBSOCKET), ""),
        (route.get("/", &WEBSOCKET), SWITCHING),
        (get, OK),
    ] {
        let (mut client, mut served, _) = app.open(&route, request);
        served.send(answer);
        if answer.contains("\r\n\r\n") {
            client.head();
        }
        clients.push(client);
        apps.push(served);
    }
    (clients, apps)
}

#[test]
fn nothing_is_left_whoever_leaves_first_and_however() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let sites = [rig.site(json!({})), rig.site(json!({}))];
    let baseline = rig.daemon.descriptors();
    for (index, way) in WAYS.into_iter().enumerate() {
        for (clients_first, end) in
            [(true, End::Fin), (true, End::Reset), (false, End::Fin), (false, End::Reset)]
        {
            let (clients, apps) = leave_halfway(&sites[index % 2], way);
            let (first, second) = if clients_first { (clients, apps) } else { (apps, clients) };
            first.into_iter().for_each(|wire| wire.close(end));
            pause();
            drop(second);
        }
    }
    rig.wait_until_idle();
    assert_eq!(rig.daemon.metric("ringway_buffered_bytes"), 0);
    eventually("the descriptors are closed", || rig.daemon.descriptors() <= baseline);
}

#[test]
fn no_stage_makes_a_core_spin_even_when_half_closed() {
    let rig = Rig::new();
    let site = rig.site(json!({}));
    for clients_finish in [true, false] {
        let (clients, apps) = leave_halfway(&site, Way::Host);
        rig.wait_until_asleep();
        for wire in if clients_finish { &clients } else { &apps } {
            let _ = wire.socket().shutdown(std::net::Shutdown::Write);
        }
        rig.wait_until_asleep();
    }
}

#[test]
fn clients_that_stay_are_let_go_once_their_apps_have_gone() {
    let rig = Rig::with_flags(&["--head-timeout", "1s", "--idle-timeout", "1s"]);
    let site = rig.site(json!({}));
    let baseline = rig.daemon.descriptors();
    let _clients = [Way::Host, Way::ProxyPort].map(|way| {
        let (clients, apps) = leave_halfway(&site, way);
        apps.into_iter().for_each(Wire::reset);
        clients
    });
    rig.wait_until_idle();
    eventually("the descriptors are closed", || rig.daemon.descriptors() <= baseline);
}

#[test]
fn a_crowd_is_served_at_once_and_leaves_nothing() {
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (site, app) = (rig.site(json!({})), App::new());
    let baseline = rig.daemon.descriptors();
    let routes = site.routes(app.port).into_iter().cycle().take(100).enumerate();
    let mut crowd =
        Vec::from_iter(routes.map(|(number, route)| app.open(&route, route.get(&format!("/{number}"), &[]))));
    for (_, served, seen) in crowd.iter_mut().rev() {
        served.send(ok(seen.target()));
    }
    let mut apps = Vec::new();
    for (number, (mut client, served, _)) in crowd.into_iter().enumerate() {
        client.message().assert_ok(&format!("/{number}"));
        apps.push(served);
    }
    eventually("the descriptors are closed", || rig.daemon.descriptors() <= baseline);
    for mut served in apps {
        served.end();
    }
    rig.wait_until_idle();
}
