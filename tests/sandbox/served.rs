//! A daemon of a [`Setting`]'s user.

use std::fs::File;
use std::process::Command;

use serde_json::json;

use crate::setting::{PRELUDE, Running, Setting};
use crate::support::{Client, python, wait_for};

/// Sandboxes outlive their daemon, so dropping this deletes them first.
pub struct Served<'a> {
    pub api: Client,
    pub process: Running,
    setting: &'a Setting,
}

impl<'a> Served<'a> {
    pub const KEY: &'static str = "hush-key";

    /// Makes `ringway` serve, on free ports.
    pub fn start(setting: &'a Setting, ringway: &mut Command) -> Self {
        ringway.args(["serve", "--api=127.0.0.1:0", "--gateway=127.0.0.1:0", "--cores=1"]);
        let mut process =
            Running(ringway.stderr(File::create(setting.path("log")).unwrap()).spawn().unwrap());
        let address = wait_for("the daemon logs its address", || {
            let log = setting.read("log");
            assert_eq!(process.0.try_wait().unwrap(), None, "{log}");
            log.split_once("the API listens on ")?.1.split_once('\n')?.0.parse().ok()
        });
        let api = Client::new(address).with_header("Authorization", &format!("Bearer {}", Self::KEY));
        Self { api, process, setting }
    }

    /// The output of a Python script that succeeds in a sandbox in `workdir`, after [`PRELUDE`].
    #[track_caller]
    pub fn python(&self, workdir: &str, script: &str) -> String {
        let (script, workdir) = (format!("{PRELUDE}{script}"), self.setting.path(workdir));
        let fields = json!({ "runtime": "process", "command": python(&script), "workdir": workdir });
        let path = format!(
            "/v1/sandboxes/{}",
            self.api.post("/v1/sandboxes", fields).json(201)["id"].as_str().unwrap()
        );
        let code = wait_for("the command ends", || self.api.get(&path).json(200)["exit_code"].as_i64());
        let output = self.api.get(&format!("{path}/logs")).json(200)["text"].as_str().unwrap().to_owned();
        assert_eq!(code, 0, "{output}");
        output
    }
}

impl Drop for Served<'_> {
    fn drop(&mut self) {
        if self.process.0.try_wait().unwrap().is_none() {
            for sandbox in self.api.get("/v1/sandboxes").json(200).as_array().unwrap() {
                self.api.delete(&format!("/v1/sandboxes/{}", sandbox["id"].as_str().unwrap()));
            }
        }
    }
}
