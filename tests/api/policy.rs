//! The policy's routes and the rule files, as records. Nothing here lets a guest out.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Answer, Daemon, Sandbox};
use crate::{SANDBOXES, at_once, refusal};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const MAX_RULES: usize = 4096;

fn call(daemon: &Daemon, sandbox: &Sandbox, method: &str, body: impl ToString) -> Answer {
    daemon.api.call(method, &format!("{}/policy", sandbox.path), body.to_string().as_bytes())
}

fn rule(action: &str, target: &str) -> Value {
    json!({ "action": action, "target": target })
}

#[test]
fn a_policy_is_replaced_patched_and_pruned() {
    for (flags, runtime) in [(&["--mock"][..], "process"), (&[], "attach")] {
        let daemon = Daemon::with_flags(flags);
        let sandbox = daemon.create(json!({ "runtime": runtime }));
        let answer = |mode: &str, action: &str, rules: &[&Value]| {
            let policy = json!({ "defaultAction": action, "egress": rules });
            json!({ "status": "ok", "mode": mode, "enforcementMode": "dns+nft", "policy": policy })
        };
        assert_eq!(sandbox.created["network_policy"], Value::Null);
        assert_eq!(call(&daemon, &sandbox, "GET", "").json(200), answer("deny_all", "deny", &[]));

        let (a, b, not_b) = (rule("allow", "*.a.test"), rule("allow", "b.test"), rule("deny", "b.test"));
        for (method, body, wanted) in [
            ("PUT", json!({ "defaultAction": "allow" }), answer("allow_all", "allow", &[])),
            (
                "POST",
                json!({ "egress": [a, b], "defaultAction": null }),
                answer("enforcing", "deny", &[&a, &b]),
            ),
            ("PATCH", json!([not_b]), answer("enforcing", "deny", &[&not_b, &a])),
            ("DELETE", json!(["*.a.test", "absent.test"]), answer("enforcing", "deny", &[&not_b])),
        ] {
            assert_eq!(call(&daemon, &sandbox, method, body).json(200), wanted, "{method}");
            assert_eq!(call(&daemon, &sandbox, "GET", "").json(200), wanted, "{method}");
            assert_eq!(sandbox.record()["network_policy"], wanted["policy"]);
        }
        for (method, empty) in [("POST", ""), ("PUT", " \n"), ("POST", "{}"), ("PUT", "null")] {
            call(&daemon, &sandbox, "PATCH", json!([a])).json(200);
            assert_eq!(call(&daemon, &sandbox, method, empty).json(200), answer("deny_all", "deny", &[]));
        }
    }
}

#[test]
fn a_refused_change_changes_nothing() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let policy = json!({ "defaultAction": "deny", "egress": [rule("allow", "a.test")] });
    let sandbox = daemon.create(json!({ "network_policy": policy }));
    let (good, bad) = (rule("allow", "b.test"), rule("allow", "http://c.test/"));
    for (method, body, named) in [
        ("PUT", json!({ "egress": [good, bad] }), "http://c.test/"),
        ("PUT", json!({ "defaultAction": "maybe" }), "maybe"),
        ("PUT", json!({ "default_action": "allow" }), "default_action"),
        ("POST", json!([good]), "object"),
        ("PATCH", json!([good, bad]), "http://c.test/"),
        ("PATCH", json!([{ "action": "allow", "target": "b.test", "port": 1 }]), "port"),
        ("PATCH", json!([{ "action": "allow", "target": "b.test", "ports": [0] }]), "port"),
        ("PATCH", good.clone(), "array"),
        ("DELETE", json!(["a.test", 1]), "string"),
        ("DELETE", json!(null), "array"),
    ] {
        let cause = call(&daemon, &sandbox, method, &body).error(400, "invalid_input");
        assert!(cause.contains(named), "{method} {body}: {cause}");
    }
    call(&daemon, &sandbox, "PUT", "{").error(400, "invalid_json");
    assert_eq!(sandbox.record()["network_policy"], policy);

    for policy in [json!({ "egress": [bad] }), json!("allow"), json!(["allow"])] {
        let cause =
            daemon.api.post(SANDBOXES, json!({ "network_policy": policy })).error(400, "invalid_input");
        assert!(cause.contains("network_policy"), "{cause}");
    }
}

#[test]
fn the_longest_policy_fits_and_no_longer_one() {
    let daemon = Daemon::with_flags(&["--mock"]);
    let long = |index: usize| {
        let (label, ports) = ("a".repeat(61), Vec::from_iter(60000..60016));
        json!({ "action": "allow", "target": format!("*.{index:060}.{label}.{label}.{label}.test"), "ports": ports })
    };
    let policy = json!({ "defaultAction": "deny", "egress": Vec::from_iter((0..MAX_RULES).map(long)) });
    let sandbox = daemon.create(json!({ "network_policy": policy }));
    assert!(call(&daemon, &sandbox, "PUT", format!("{policy:#}")).json(200)["policy"] == policy);
    call(&daemon, &sandbox, "PATCH", json!([long(MAX_RULES)])).error(400, "invalid_input");
    call(&daemon, &sandbox, "PATCH", &policy["egress"]).json(200);
    assert!(sandbox.record()["network_policy"] == policy);

    call(&daemon, &sandbox, "PUT", " ".repeat(5 << 20)).error(413, "body_too_large");
    let padded = json!({ "network_policy": {}, "metadata": { "a": "a".repeat(2 << 20) } });
    daemon.api.post(SANDBOXES, padded).error(413, "body_too_large");
}

#[test]
fn patches_that_overlap_all_count() {
    let daemon = Daemon::start();
    let sandbox = daemon.create(json!({ "command": ["sleep", "600"] }));
    let patch = |caller| call(&daemon, &sandbox, "PATCH", json!([rule("deny", &format!("n{caller}.test"))]));
    let mut counts =
        at_once(16, |caller| patch(caller).json(200)["policy"]["egress"].as_array().unwrap().len());
    counts.sort();
    assert_eq!(counts, Vec::from_iter(1..=16));
}

#[test]
fn the_sandboxs_token_opens_no_way_out() {
    let daemon = Daemon::with_key(&["--mock"]);
    let sandbox = daemon.create(json!({}));
    let token = sandbox.created["token"].as_str().unwrap();
    let guest = crate::support::Client::new(daemon.api.address())
        .with_header("Authorization", &format!("Bearer {token}"))
        .with_header("OPEN-SANDBOX-API-KEY", token)
        .with_header("OpenSandbox-Secure-Access", token);
    for route in ["policy", "host-ports", "connect/80"] {
        for method in METHODS {
            guest.call(method, &format!("{}/{route}", sandbox.path), b"").error(401, "unauthorized");
        }
    }
    guest.get("/v1/events").error(401, "unauthorized");
}

#[test]
fn the_hosts_network_keeps_no_policy_and_no_grants() {
    let daemon = Daemon::with_key(&["--mock"]);
    for (field, value) in [("network_policy", json!({})), ("host_ports", json!([2000]))] {
        let answer = daemon.api.post(SANDBOXES, json!({ "network_mode": "host", field: value }));
        assert!(answer.error(400, "invalid_input").contains(field));
    }
    let sandbox = daemon.create(json!({ "network_mode": "host" }));
    for (method, body) in METHODS.into_iter().zip(["", "{}", "{}", "[]", "[]"]) {
        assert!(call(&daemon, &sandbox, method, body).error(400, "invalid_input").contains("network_mode"));
    }
    let answer = daemon.api.post(&format!("{}/host-ports", sandbox.path), json!({ "port": 2000 }));
    assert!(answer.error(400, "invalid_input").contains("network_mode"));
}

#[test]
fn a_broken_rule_file_stops_the_start_however_it_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let (rules, config) = (folder.path().join("rules"), folder.path().join("ringway.toml"));
    fs::create_dir(&rules).unwrap();
    fs::write(rules.join("deny.always"), "# a comment\na.test\nnot a/target\n").unwrap();
    fs::write(&config, "rules-dir = 'rules'\ndns = '127.0.0.1:9'").unwrap();
    for said in [
        refusal(|serve| _ = serve.arg("--rules-dir").arg(&rules)),
        refusal(|serve| _ = serve.env("RINGWAY_RULES_DIR", &rules).arg("--mock")),
        refusal(|serve| _ = serve.arg("--config").arg(&config)),
    ] {
        assert!(said.contains("deny.always") && said.contains("line 3"), "{said}");
    }
    fs::write(&config, "\ndns = 'dns.test'").unwrap();
    assert!(refusal(|serve| _ = serve.arg("--config").arg(&config)).contains("line 2: expected IP"));
}

#[test]
fn a_sandbox_cannot_touch_the_rule_files_in_its_workdir() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::create_dir_all(at("etc/rules")).unwrap();
    fs::write(at("linked"), "a.test\n").unwrap();
    std::os::unix::fs::symlink(at("linked"), at("etc/rules/deny.always")).unwrap();
    let daemon = Daemon::with_command(|serve| _ = serve.arg("--rules-dir").arg(at("etc/rules")));
    let script = "echo b.test >etc/rules/allow.always; echo >linked; rm linked etc/rules/deny.always; \
                  mv etc/rules gone; mv etc moved; touch ran";
    daemon.create(json!({ "command": ["sh", "-c", script], "workdir": folder.path() })).wait_for_exit();
    assert_eq!(crate::support::names_in(folder.path()), ["etc", "linked", "ran"]);
    assert_eq!(crate::support::names_in(&at("etc/rules")), ["deny.always"]);
    assert_eq!(fs::read_to_string(at("etc/rules/deny.always")).unwrap(), "a.test\n");
}
