//! One sandbox of a [`Daemon`](super::Daemon), seen through the API.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::{Client, eventually, wait_for};

pub const ECHO_PORT: u16 = 7000;

/// A Python script that echoes on [`ECHO_PORT`].
pub const ECHO_SERVER: &str = "
import contextlib, socket, threading
def echo(connection):
    with contextlib.suppress(OSError), connection:
        while data := connection.recv(1 << 16):
            connection.sendall(data)
listener = socket.create_server(('127.0.0.1', 7000), backlog=1024)
while True:
    threading.Thread(target=echo, args=listener.accept()[:1], daemon=True).start()
";

/// It lasts until it is deleted or its `Daemon` is dropped.
pub struct Sandbox {
    pub id: String,
    /// `/v1/sandboxes/{id}`.
    pub path: String,
    /// The answer to its creation.
    pub created: Value,
    api: Client,
}

impl Sandbox {
    pub(super) fn new(api: Client, created: Value) -> Self {
        let id = created["id"].as_str().unwrap().to_owned();
        Self { path: format!("/v1/sandboxes/{id}"), id, created, api }
    }

    /// The folder that it shares with the host.
    pub fn workdir(&self) -> PathBuf {
        self.created["workdir"].as_str().unwrap().into()
    }

    /// The sandbox as it is now.
    #[track_caller]
    pub fn record(&self) -> Value {
        self.api.get(&self.path).json(200)
    }

    /// Makes a new forward, and returns its address on the host.
    #[track_caller]
    pub fn forward(&self, guest_port: u16) -> SocketAddr {
        self.forward_with(json!({ "guest_port": guest_port }))
    }

    /// The same, from the fields of `POST …/forward`.
    #[track_caller]
    pub fn forward_with(&self, fields: Value) -> SocketAddr {
        let answer = self.api.post(&format!("{}/forward", self.path), fields);
        answer.json(200)["host"].as_str().unwrap().parse().unwrap()
    }

    /// What listens in the guest now.
    #[track_caller]
    pub fn ports(&self) -> Vec<u16> {
        let ports = self.api.get(&format!("{}/ports", self.path)).json(200);
        ports.as_array().unwrap().iter().map(|port| port["port"].as_u64().unwrap() as u16).collect()
    }

    /// What its command has written.
    #[track_caller]
    pub fn logs(&self) -> String {
        self.api.get(&format!("{}/logs", self.path)).json(200)["text"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for_port(&self, port: u16) {
        eventually(&format!("the guest listens on {port}"), || {
            assert_ne!(self.record()["state"], "exited", "the command ended:\n{}", self.logs());
            self.ports().contains(&port)
        });
    }

    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        eventually(&format!("the command prints {text:?}"), || self.logs().contains(text));
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        eventually(&format!("the sandbox is {state}"), || self.record()["state"] == state);
    }

    /// Returns the command's exit code.
    #[track_caller]
    pub fn wait_for_exit(&self) -> i64 {
        wait_for("the command ends", || self.record()["exit_code"].as_i64())
    }

    #[track_caller]
    pub fn delete(&self) {
        assert_eq!(self.api.delete(&self.path).json(200), json!({ "status": "terminated", "id": self.id }));
    }
}
