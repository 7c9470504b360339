//! A caller that writes to the API in every way, and knows what each answer has promised.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::{Value, json};

use crate::support::PATIENCE;
use crate::{SANDBOXES, without_port_faults};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Create,
    Forward,
    Grant,
    PutPolicy,
    Rotate,
    PatchPolicy,
    Close,
    Revoke,
    RemoveRule,
    Delete,
}

/// Each finds what it needs from those before it.
pub const ROUND: [Kind; 12] = {
    use Kind::*;
    [
        Create,
        Forward,
        Grant,
        PutPolicy,
        Rotate,
        Forward,
        PatchPolicy,
        Grant,
        Close,
        Revoke,
        RemoveRule,
        Delete,
    ]
};

/// SplitMix64.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }
}

pub struct Call {
    pub kind: Kind,
    id: String,
    method: &'static str,
    path: String,
    body: Value,
}

pub struct Caller {
    /// The start of its sandboxes' ids.
    pub name: String,
    /// Its sandboxes, as the answers so far say that they are.
    pub records: BTreeMap<String, Value>,
    /// The call that got no answer.
    pub doubt: Option<Call>,
    dice: Dice,
    step: usize,
}

impl Call {
    /// The body of a whole answer, which must be a success.
    fn send(&self, api: SocketAddr) -> Option<Value> {
        let (Self { method, path, .. }, body) = (self, self.body.to_string());
        let head = format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n");
        let (mut stream, mut answer) = (TcpStream::connect(api).ok()?, Vec::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(format!("{head}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).ok()?;
        // A reset may follow a whole answer.
        let _ = stream.read_to_end(&mut answer);
        let answer = String::from_utf8(answer).ok().filter(|answer| answer.starts_with("HTTP/"))?;
        let body = serde_json::from_str(answer.split_once("\r\n\r\n")?.1).ok()?;
        assert!(answer.starts_with("HTTP/1.1 20"), "{method} {path}: {answer}");
        Some(body)
    }

    /// The record after this call. Only what the daemon chooses is taken from the `answer`.
    fn apply(&self, record: Option<Value>, answer: &Value) -> Option<Value> {
        let Some(mut record) = record else {
            for (field, value) in self.body.as_object().unwrap() {
                assert_eq!(&answer[field], value, "{field} of {}", self.id);
            }
            assert_eq!(answer["forwards"][0]["guest_port"], self.body["ports"][0]);
            assert!(answer["expires_at"].is_string() && answer["proxy_address"].is_string(), "{answer}");
            return Some(answer.clone());
        };
        fn array<'a>(record: &'a mut Value, pointer: &str) -> &'a mut Vec<Value> {
            record.pointer_mut(pointer).unwrap().as_array_mut().unwrap()
        }
        match self.kind {
            Kind::Create => unreachable!("the id is free"),
            Kind::Forward => {
                let mut forward = self.body.clone();
                forward["host"] = answer["host"].clone();
                array(&mut record, "/forwards").push(forward);
            }
            Kind::Close => _ = array(&mut record, "/forwards").remove(0),
            Kind::Grant => array(&mut record, "/host_ports").push(self.body["port"].clone()),
            Kind::Revoke => _ = array(&mut record, "/host_ports").remove(0),
            Kind::PutPolicy => record["network_policy"] = self.body.clone(),
            Kind::PatchPolicy => array(&mut record, "/network_policy/egress").insert(0, self.body[0].clone()),
            Kind::RemoveRule => _ = array(&mut record, "/network_policy/egress").pop(),
            Kind::Rotate => record["token"] = answer["token"].clone(),
            Kind::Delete => return None,
        }
        Some(record)
    }
}

impl Caller {
    pub fn new(name: &str, seed: u64) -> Self {
        Self { name: name.into(), records: BTreeMap::new(), doubt: None, dice: Dice(seed), step: 0 }
    }

    /// Makes one call. Returns its kind if it was acknowledged.
    pub fn call(&mut self, api: SocketAddr, command: impl Fn(&str) -> Value) -> Option<Kind> {
        let call = loop {
            self.step += 1;
            if let Some(call) = self.choose(ROUND[(self.step - 1) % ROUND.len()], &command) {
                break call;
            }
        };
        let Some(answer) = call.send(api) else {
            self.doubt = Some(call);
            return None;
        };
        let after = call.apply(self.records.remove(&call.id), &answer);
        self.records.extend(after.map(|record| (call.id, record)));
        Some(call.kind)
    }

    /// `None` if there is nothing to do that to.
    fn choose(&mut self, kind: Kind, command: impl Fn(&str) -> Value) -> Option<Call> {
        let Self { name, records, dice, step, .. } = self;
        let rules = |count| -> Value {
            (0..count)
                .map(|it| json!({ "action": "allow", "target": format!("r{step}-{it}.test") }))
                .collect()
        };
        if kind == Kind::Create {
            // Ids are used again, so that a leftover of an earlier holder would show.
            let id = (0..4).map(|it| format!("{name}{it}")).find(|id| !records.contains_key(id))?;
            let mut body = json!({
                "id": id, "runtime": "attach", "ports": [80], "host_ports": [7], "proxy_port": true,
                "ttl_seconds": 86400, "metadata": { "step": step.to_string() },
                "network_policy": { "defaultAction": "deny", "egress": rules(2) },
            });
            if records.is_empty() || dice.below(4) > 0 {
                (body["runtime"], body["command"]) = ("process".into(), command(&id));
            }
            return Some(Call { kind, id, method: "POST", path: SANDBOXES.into(), body });
        }
        let fits = |record: &&Value| match kind {
            Kind::Forward => record["runtime"] == "process" && record["forwards"].get(8).is_none(),
            Kind::Grant => record["host_ports"].get(8).is_none(),
            Kind::Close => record["forwards"].get(0).is_some(),
            Kind::Revoke => record["host_ports"].get(0).is_some(),
            Kind::RemoveRule => record["network_policy"]["egress"].get(0).is_some(),
            Kind::Delete => records.len() > 1,
            _ => true,
        };
        let fitting = Vec::from_iter(records.values().filter(fits));
        let record = fitting.get(dice.below(fitting.len().max(1)))?;
        let (method, route, body) = match kind {
            Kind::Forward => {
                let mut body =
                    [json!({}), json!({ "protocol": "udp" }), json!({ "auth": true })][dice.below(3)].clone();
                body["guest_port"] = (1 + dice.below(9000)).into();
                ("POST", "/forward".into(), body)
            }
            Kind::Close => {
                let forward = &record["forwards"][0];
                let port = forward["host"].as_str().unwrap().rsplit(':').next().unwrap();
                let protocol = forward["protocol"].as_str().unwrap_or("tcp");
                ("DELETE", format!("/forward/{port}?protocol={protocol}"), Value::Null)
            }
            // Below the ports that the kernel gives to listeners. Nothing dials them.
            Kind::Grant => ("POST", "/host-ports".into(), json!({ "port": 2000 + *step % 20000 })),
            Kind::Revoke => ("DELETE", format!("/host-ports/{}", record["host_ports"][0]), Value::Null),
            Kind::PutPolicy => (
                "PUT",
                "/policy".into(),
                json!({ "defaultAction": "allow", "egress": rules(dice.below(300)) }),
            ),
            Kind::PatchPolicy => ("PATCH", "/policy".into(), rules(1)),
            Kind::RemoveRule => {
                let last = record["network_policy"]["egress"].as_array()?.last()?;
                ("DELETE", "/policy".into(), json!([last["target"]]))
            }
            Kind::Rotate => ("POST", "/token".into(), Value::Null),
            Kind::Create | Kind::Delete => ("DELETE", String::new(), Value::Null),
        };
        let id = record["id"].as_str().unwrap().to_owned();
        Some(Call { kind, method, path: format!("{SANDBOXES}/{id}{route}"), id, body })
    }

    /// Asserts that `found` has all that was acknowledged, and all or none of the call in doubt. Returns whether
    /// it has that.
    pub fn check(&mut self, found: &[Value]) -> bool {
        let found =
            found.iter().map(|it| (it["id"].as_str().unwrap().into(), without_port_faults(it.clone())));
        let found: BTreeMap<String, _> =
            found.filter(|(id, _): &(String, _)| id.starts_with(&self.name)).collect();
        let call = self.doubt.take().filter(|call| found.get(&call.id) != self.records.get(&call.id));
        if let Some(call) = &call {
            let record = found.get(&call.id).unwrap_or(&Value::Null);
            let newest = || record["forwards"].as_array()?.last();
            let answer = newest().filter(|_| call.kind == Kind::Forward).unwrap_or(record);
            let after = call.apply(self.records.remove(&call.id), answer);
            self.records.extend(after.map(|record| (call.id.clone(), record)));
        }
        assert_eq!(found, self.records);
        call.is_some()
    }
}
