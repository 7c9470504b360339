//! API calls and `expose` requests on one connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Daemon, cannot_run, dial, eventually};
use crate::{SANDBOXES, exchange};

const EXPOSE: &str = "/v1/sandboxes/web/expose/8080";

fn get(path: &str, fields: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n{fields}\r\n")
}

fn post(path: &str, body: &str) -> String {
    format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

#[track_caller]
fn answer(reader: &mut impl BufRead) -> (u16, Value) {
    let head = Vec::from_iter(reader.lines().map(Result::unwrap).take_while(|line| !line.is_empty()));
    let length = |line: &String| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok();
    let mut body = vec![0; head.iter().find_map(length).unwrap_or_else(|| panic!("no length in {head:?}"))];
    reader.read_exact(&mut body).unwrap();
    (head[0][9..12].parse().unwrap(), serde_json::from_slice(&body).unwrap())
}

fn connect(daemon: &Daemon) -> (TcpStream, BufReader<TcpStream>) {
    let stream = dial(daemon.api.address());
    (stream.try_clone().unwrap(), BufReader::new(stream))
}

#[test]
fn calls_and_expose_requests_are_answered_in_order_however_they_are_cut() {
    let daemon = Daemon::start();
    daemon.mirror(json!({ "id": "web" }));
    let link = r#"{"sandbox": "web", "port": 1}"#;
    let chunked = format!(
        "POST /v1/preview HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n\
         {:x};a=b\r\n{link}\r\n0\r\nLast: one\r\n\r\n",
        link.len()
    );
    let call_as_body = get(SANDBOXES, "");
    let script = [
        (get("/v1/health", ""), "status", Some("ok")),
        (get(&format!("{EXPOSE}/one?a"), ""), "path", Some("/one?a")),
        (post(EXPOSE, &call_as_body), "body", Some(&*call_as_body)),
        (post("/v1/preview", link), "url", None),
        (format!("\r\n{}", get(&format!("{EXPOSE}/two"), "")), "path", Some("/two")),
        (chunked, "url", None),
        (get(&format!("http://localhost{EXPOSE}/three"), ""), "path", Some("/three")),
        (get("/v1/sandboxes/nobody/expose/80", ""), "error", None),
        (get("/v1/sandboxes/web", ""), "id", Some("web")),
    ];
    let check = |reader: &mut BufReader<_>, (request, field, wanted): &(String, &str, Option<&str>)| {
        let (_, body) = answer(reader);
        assert!(!body[field].is_null() && wanted.is_none_or(|it| body[field] == it), "{request}: {body}");
    };

    let (mut stream, mut reader) = connect(&daemon);
    for step in &script {
        stream.write_all(step.0.as_bytes()).unwrap();
        check(&mut reader, step);
    }
    let all = String::from_iter(script.iter().map(|step| &*step.0));
    for piece in [1, 7, 100, all.len()] {
        all.as_bytes().chunks(piece).for_each(|piece| stream.write_all(piece).unwrap());
        script.iter().for_each(|step| check(&mut reader, step));
    }
    // The client's FIN follows its last request from one plane to the other.
    let answers = exchange(&daemon, all.as_bytes());
    let mut reader = answers.as_bytes();
    script.iter().for_each(|step| assert!(!answer(&mut reader).1[step.1].is_null(), "{answers}"));
    assert!(reader.is_empty());
}

#[test]
fn a_long_answer_is_whole_before_the_connection_moves() {
    let daemon = Daemon::start();
    let filler = "x".repeat(900_000);
    daemon.mirror(json!({ "id": "web", "metadata": { "filler": filler } }));
    let (mut stream, mut reader) = connect(&daemon);
    stream.write_all((get("/v1/sandboxes/web", "") + &get(EXPOSE, "")).repeat(10).as_bytes()).unwrap();
    for _ in 0..10 {
        assert!(answer(&mut reader).1["metadata"]["filler"] == *filler);
        assert_eq!(answer(&mut reader).1["path"], "/");
    }
}

#[test]
fn a_body_is_never_taken_for_a_request_nor_a_request_served_after_the_last() {
    let daemon = Daemon::start();
    daemon.mirror(json!({ "id": "web" }));
    let expose = get(EXPOSE, "");
    for request in [
        post(SANDBOXES, &expose),
        post("/v1/nothing", &expose),
        get("/v1/health", "Connection: close\r\n") + &expose,
        format!("GET /v1/health HTTP/1.0\r\n\r\n{expose}"),
    ] {
        let answers = exchange(&daemon, request.as_bytes());
        assert_eq!(answers.matches("HTTP/1.").count(), 1, "{answers}");
    }

    let doubtful = get("/v1/health", "Content-Length: 0\r\nContent-Length: 0\r\n");
    let answers = exchange(&daemon, (doubtful + &expose + &expose).as_bytes());
    let mut reader = answers.as_bytes();
    assert_eq!([answer(&mut reader).0, answer(&mut reader).0], [200, 400]);
    assert!(reader.is_empty());
}

#[test]
fn a_page_that_came_by_expose_cannot_call_the_api() {
    let daemon = Daemon::start();
    daemon.mirror(json!({ "id": "web" }));
    let (mut stream, mut reader) = connect(&daemon);
    let browser = "Sec-Fetch-Site: same-origin\r\n";
    for (path, status) in [(EXPOSE, 200), (SANDBOXES, 403), (EXPOSE, 200), ("/metrics", 403)] {
        stream.write_all(get(path, browser).as_bytes()).unwrap();
        assert_eq!(answer(&mut reader).0, status, "{path}");
    }
    stream.write_all(get(&format!("{EXPOSE}/../../../../sandboxes"), browser).as_bytes()).unwrap();
    assert_eq!(answer(&mut reader).1["path"], "/../../../../sandboxes");
}

#[test]
fn with_a_key_file_a_sandboxs_token_opens_expose_and_nothing_else() {
    let daemon = Daemon::with_key(&[]);
    let token = daemon.mirror(json!({ "id": "web" })).created["token"].as_str().unwrap().to_owned();
    let (mut stream, mut reader) = connect(&daemon);
    for (path, credential, status) in [
        (EXPOSE, "wrong", 401),
        (EXPOSE, &token, 200),
        (SANDBOXES, &token, 401),
        (EXPOSE, Daemon::KEY, 200),
        (SANDBOXES, "wrong", 401),
        (SANDBOXES, Daemon::KEY, 200),
        (EXPOSE, "wrong", 401),
    ] {
        stream.write_all(get(path, &format!("Authorization: Bearer {credential}\r\n")).as_bytes()).unwrap();
        let (got, body) = answer(&mut reader);
        assert_eq!((got, &body["headers"]["authorization"]), (status, &Value::Null), "{path}");
    }
}

#[test]
fn another_user_stays_a_stranger_on_both_planes() {
    if !rustix::process::geteuid().is_root() {
        return cannot_run("only root can call as another user");
    }
    let daemon = Daemon::start();
    let sandbox = daemon.mirror(json!({ "id": "web" }));
    let statuses = |token: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-qs", "--noproxy", "*", "-m", "30", "-w", "%{stderr}%{http_code} %{num_connects}, "]);
        curl.args([EXPOSE, SANDBOXES, EXPOSE].map(|path| format!("{}{path}", daemon.api.address())));
        let output = curl.args(["--oauth2-bearer", token]).uid(65534).gid(65534).output();
        String::from_utf8(output.unwrap().stderr).unwrap()
    };
    assert_eq!(statuses("wrong"), "401 1, 403 0, 401 0, ");
    assert_eq!(statuses(sandbox.created["token"].as_str().unwrap()), "200 1, 403 0, 200 0, ");
}

#[test]
fn connections_that_have_moved_hold_no_place_at_the_api() {
    let daemon = Daemon::with_flags(&["--mock"]);
    daemon.create(json!({ "id": "web" }));
    let baseline = daemon.descriptors();
    let moved = |_| {
        let mut reader = BufReader::new(dial(daemon.api.address()));
        reader.get_ref().write_all(get(EXPOSE, "").as_bytes()).unwrap();
        assert_eq!(answer(&mut reader).0, 501);
        reader
    };
    // More than the API serves at once.
    for mut reader in Vec::from_iter((0..520).map(moved)) {
        reader.get_ref().write_all(get(SANDBOXES, "Connection: close\r\n").as_bytes()).unwrap();
        assert_eq!(answer(&mut reader).0, 200);
        assert_eq!(reader.read(&mut [0]).unwrap(), 0);
    }
    eventually("the descriptors are released", || daemon.descriptors() <= baseline);
}
