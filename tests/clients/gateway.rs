//! A daemon's gateway, in clear or with a wildcard certificate, and the previews behind it.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Daemon, Sandbox};
use crate::tools::{self, run};

/// Its previews are one site to a browser, as under an operator's domain. No resolver is ever asked for it.
pub const DOMAIN: &str = "previews.test";
/// Where each app in `programs/` listens.
pub const APP_PORT: u16 = 8000;

#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    Http,
    Https,
}

pub struct Gateway {
    pub daemon: Daemon,
    pub scheme: Scheme,
    pub domain: &'static str,
    pub port: u16,
    keys: TempDir,
}

impl Gateway {
    pub fn start(scheme: Scheme) -> Self {
        Self::with_domain(scheme, DOMAIN)
    }

    pub fn with_domain(scheme: Scheme, domain: &'static str) -> Self {
        let keys = TempDir::with_prefix("ringway-test-").unwrap();
        let daemon = Daemon::with_command(|command| {
            command.args(["--domain", domain]);
            if scheme == Scheme::Https {
                let request = format!(
                    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=previews \
                     -addext subjectAltName=DNS:*.{domain} -keyout key.pem -out cert.pem"
                );
                run(Command::new("openssl").args(request.split(' ')).current_dir(&keys));
                command.args(["--gateway-tls", "127.0.0.1:0"]);
                command.arg("--tls-cert").arg(keys.path().join("cert.pem"));
                command.arg("--tls-key").arg(keys.path().join("key.pem"));
            }
        });
        let port = daemon.gateway_tls.unwrap_or(daemon.gateway).port();
        Self { daemon, scheme, domain, port, keys }
    }

    pub fn certificate(&self) -> Option<PathBuf> {
        (self.scheme == Scheme::Https).then(|| self.keys.path().join("cert.pem"))
    }

    /// Runs `command` in a `secure_access` sandbox, unless `fields` say otherwise, until it listens on `port`.
    #[track_caller]
    pub fn serve(&self, command: Value, port: u16, mut fields: Value) -> Sandbox {
        let defaults = json!({ "runtime": "process", "command": command, "workdir": tools::folder(), "secure_access": true });
        for (name, value) in defaults.as_object().unwrap() {
            fields.as_object_mut().unwrap().entry(name).or_insert(value.clone());
        }
        let sandbox = self.daemon.create(fields);
        sandbox.wait_for_port(port);
        sandbox
    }

    #[track_caller]
    pub fn http_app(&self, fields: Value) -> Sandbox {
        let command = json!(["node", "--input-type=module", "--eval", include_str!("programs/http_app.js")]);
        self.serve(command, APP_PORT, fields)
    }

    pub fn host(&self, sandbox: &Sandbox, port: u16) -> String {
        format!("{}-{port}.{}", sandbox.id, self.domain)
    }

    pub fn origin(&self, sandbox: &Sandbox, port: u16) -> String {
        let scheme = if self.scheme == Scheme::Https { "https" } else { "http" };
        format!("{scheme}://{}:{}", self.host(sandbox, port), self.port)
    }

    /// A private preview link, as the API gives it.
    #[track_caller]
    pub fn link(&self, sandbox: &Sandbox, port: u16) -> String {
        let answer = self.daemon.api.post("/v1/preview", json!({ "sandbox": sandbox.id, "port": port }));
        let link = answer.json(200)["url"].as_str().unwrap().to_owned();
        assert!(link.starts_with(&format!("{}/?token=", self.origin(sandbox, port))), "{link}");
        link
    }

    /// A curl that connects to this gateway whatever the URL, and trusts its certificate.
    pub fn curl(&self) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--silent", "--show-error", "--noproxy", "*", "--max-time", "30"]);
        curl.args(["--connect-to", &format!("::127.0.0.1:{}", self.port)]);
        if let Some(certificate) = self.certificate() {
            curl.arg("--cacert").arg(certificate);
        }
        curl
    }

    /// Gets `path` from a sandbox's [`Self::http_app`], with its token.
    #[track_caller]
    pub fn ask(&self, sandbox: &Sandbox, path: &str) -> String {
        let url = self.origin(sandbox, APP_PORT) + path;
        run(self.curl().args(["--fail", "--http1.1", "--header", &authorization(sandbox), &url]))
    }

    /// The method and target of each request that has reached a sandbox's [`Self::http_app`].
    #[track_caller]
    pub fn seen_by(&self, sandbox: &Sandbox) -> Vec<String> {
        serde_json::from_str(&self.ask(sandbox, "/seen")).unwrap()
    }
}

pub fn token(sandbox: &Sandbox) -> &str {
    sandbox.created["token"].as_str().unwrap()
}

pub fn authorization(sandbox: &Sandbox) -> String {
    format!("Authorization: Bearer {}", token(sandbox))
}
