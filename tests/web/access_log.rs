//! One line for each request, when asked for, with no query and no credential.

use crate::rig::*;
use crate::support::wait_for;

struct Logged {
    rig: Rig,
    file: tempfile::NamedTempFile,
}

impl Logged {
    fn new() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        Self { rig: Rig::with_flags(&[&format!("--access-log={}", file.path().display())]), file }
    }

    /// Waits for this many lines, and asserts that there are no more.
    #[track_caller]
    fn lines(&self, count: usize) -> Vec<Value> {
        let text = wait_for("the lines are written", || {
            Some(std::fs::read_to_string(self.file.path()).unwrap())
                .filter(|text| text.matches('\n').count() >= count)
        });
        assert_eq!(text.lines().count(), count, "{text}");
        text.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }
}

#[test]
fn a_line_says_who_asked_for_what_and_how_it_went() {
    let logged = Logged::new();
    let (site, mirror) = (logged.rig.site(json!({})), Mirror::new());
    for (index, route) in site.routes(mirror.port).iter().enumerate() {
        route.dial().ask(route.post("/a\"b\\c?private", "hello")).mirrored();
        let line = &logged.lines(index + 1)[index];
        assert_eq!((&line["method"], &line["status"]), (&json!("POST"), &json!(200)), "{line}");
        assert_eq!((&line["sandbox"], &line["port"]), (&json!(site.id()), &json!(mirror.port)), "{line}");
        assert!(line["path"].as_str().unwrap().ends_with("/a\"b\\c"), "{line}");
        assert!(line.to_string().contains("127.0.0.1") && !line.to_string().contains("private"), "{line}");
    }
}

#[test]
fn every_outcome_has_one_line() {
    let logged = Logged::new();
    let (site, app, vacancy) = (logged.rig.site(json!({})), App::new(), Vacancy::new());
    let (route, mut count) = (site.route(Way::Host, app.port), 0);
    let mut last_status = || {
        count += 1;
        logged.lines(count)[count - 1]["status"].as_u64()
    };

    logged.rig.bare_route().fetch("/nobody/80/", &[]);
    assert_eq!(last_status(), Some(404));
    site.route(Way::Host, vacancy.port).fetch("/", &[]);
    assert_eq!(last_status(), Some(502));
    route.fetch("/", &["Content-Length: x"]);
    assert_eq!(last_status(), Some(400));

    let (client, ..) = app.open(&route, route.get("/abandoned", &[]));
    client.reset();
    assert_ne!(last_status(), Some(200));

    for (request, head, status) in
        [(route.get("/cut", &[]), CHUNKED_OK, 200), (route.get("/", &WEBSOCKET), SWITCHING, 101)]
    {
        let (mut client, mut served, _) = app.open(&route, request);
        served.send(head);
        client.head();
        drop((client, served));
        assert_eq!(last_status(), Some(status));
    }

    let (mut client, mut served, _) = app.open(&route, route.get("/", &[]) + &route.get("/retried", &[]));
    served.send(format!("HTTP/1.1 103 Early Hints\r\n\r\n{OK}")).head();
    assert_eq!(last_status(), Some(200));
    drop(served);
    app.answer(OK);
    assert_eq!(last_status(), Some(200));
    client.finish().rest();
    logged.lines(count);
}

#[test]
fn no_credential_or_query_is_written_anywhere() {
    let logged = Logged::new();
    let (site, mirror) = (logged.rig.site(json!({ "secure_access": true })), Mirror::new());
    let (link, cookie, signed) =
        (site.link(mirror.port, 600), site.cookie(mirror.port, 600), site.signed(mirror.port, 600));
    let (route, gateway) = (site.route(Way::Host, mirror.port), logged.rig.bare_route());
    let label = signed.prefix[1..].replace('/', "-");
    let answers = [
        route.fetch("/?secret", &[&format!("Authorization: Bearer {}", site.token())]),
        route.fetch(&format!("/?{link}"), &[&format!("Referer: {}/?{link}", route.origin())]),
        route.fetch(&format!("{}/?{link}", route.origin()), &[]),
        route.fetch(&format!("/?{link}"), &["Content-Length: x"]),
        route.fetch("/", &[&cookie, "Authorization: Basic secret"]),
        site.route(Way::Host, 1).fetch(&format!("/?{link}"), &[]),
        signed.fetch("/?secret", &[]),
        signed.fetch("", &[BROWSER]),
        signed.fetch("/", &["Content-Length: x"]),
        gateway.with_host(&format!("{label}.localhost")).fetch("/", &[]),
        gateway.fetch(&signed.prefix.replace(site.id(), "mistyped"), &[]),
    ];
    let written = format!("{}{}", json!(logged.lines(answers.len() + 1)), logged.rig.daemon.log());
    for secret in [site.token(), "rw1.", signed.prefix.rsplit('/').next().unwrap(), "secret"] {
        assert!(!written.contains(secret), "{secret} is in {written}");
    }
}

#[test]
fn it_is_off_by_default_and_goes_to_standard_error_without_a_file() {
    for flags in [&[][..], &["--access-log"]] {
        let mut rig = Rig::with_flags(flags);
        rig.each_mirror(json!({}), |route, _| _ = route.seen("/visited", &[]));
        assert!(rig.daemon.stop(rustix::process::Signal::TERM).success());
        assert_eq!(rig.daemon.log().matches("/visited").count(), flags.len() * WAYS.len());
    }
}
