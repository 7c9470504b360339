//! A sandbox, with its routes and credentials.

use std::net::SocketAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use ringway_agent::engine::{Engine, Transport};
use serde_json::{Value, json};

use super::app::{NAMED_APP, NAMED_PORT};
use super::{Rig, Route, WAYS, Way};
use crate::support::{Client, Sandbox, python};

pub struct Site {
    pub sandbox: Sandbox,
    engine: Option<Engine>,
    api: Client,
    gateway: SocketAddr,
    proxy_port: SocketAddr,
}

impl Site {
    #[track_caller]
    pub(super) fn attach(rig: &Rig, mut fields: Value) -> Self {
        fields["runtime"] = json!("attach");
        let mut site = Self::create(rig, fields);
        site.start_agent();
        site.find_proxy_port()
    }

    #[track_caller]
    pub(super) fn named(rig: &Rig, name: &str, mut fields: Value) -> Self {
        fields["runtime"] = json!("process");
        fields["command"] = json!(python(NAMED_APP));
        fields["env"] = json!({ "NAME": name });
        let site = Self::create(rig, fields);
        site.sandbox.wait_for_port(NAMED_PORT);
        site.find_proxy_port()
    }

    #[track_caller]
    fn create(rig: &Rig, mut fields: Value) -> Self {
        fields["proxy_port"] = json!(true);
        let (api, gateway) = (rig.daemon.api.clone(), rig.gateway);
        Self { sandbox: rig.daemon.create(fields), engine: None, api, gateway, proxy_port: gateway }
    }

    #[track_caller]
    fn find_proxy_port(mut self) -> Self {
        self.proxy_port = self.endpoint(1, "").address;
        assert_ne!(self.proxy_port, self.gateway);
        self
    }

    #[track_caller]
    pub fn start_agent(&mut self) {
        let socket = self.sandbox.created["vhost_user_socket"].as_str().unwrap();
        self.engine = Some(Engine::start(Transport::VhostUser(socket.into()), |_| {}).unwrap());
        self.sandbox.wait_for_state("running");
    }

    #[track_caller]
    pub fn stop_agent(&mut self) {
        self.engine = None;
        self.sandbox.wait_for_state("disconnected");
    }

    pub fn id(&self) -> &str {
        &self.sandbox.id
    }

    /// The one that it was created with.
    pub fn token(&self) -> &str {
        self.sandbox.created["token"].as_str().unwrap()
    }

    pub fn route(&self, way: Way, port: u16) -> Route {
        let (id, gateway) = (self.id(), Route::to(self.gateway));
        let mut route = match way {
            Way::Host => gateway.with_host(&format!("{id}-{port}.localhost:{}", self.gateway.port())),
            Way::Header => gateway.with_field(&format!("OpenSandbox-Ingress-To: {id}-{port}")),
            Way::Uri => gateway.with_prefix(&format!("/{id}/{port}")),
            Way::Expose => {
                Route::to(self.api.address()).with_prefix(&format!("/v1/sandboxes/{id}/expose/{port}"))
            }
            Way::ProxyPort => Route::to(self.proxy_port).with_prefix(&format!("/proxy/{port}")),
        };
        route.way = way;
        route
    }

    pub fn routes(&self, port: u16) -> [Route; 5] {
        WAYS.map(|way| self.route(way, port))
    }

    /// `token=rw1.…`, from a new preview link.
    #[track_caller]
    pub fn link(&self, port: u16, ttl_seconds: u64) -> String {
        let fields = json!({ "sandbox": self.id(), "port": port, "ttl_seconds": ttl_seconds });
        let answer = self.api.post("/v1/preview", fields);
        assert!(matches!(answer.status, 200 | 201), "{}", answer.text);
        let link: Value = serde_json::from_str(&answer.text).unwrap();
        link["url"].as_str().unwrap().split_once('?').unwrap().1.to_owned()
    }

    /// `Cookie: …`, as a browser would send it after following a new preview link.
    #[track_caller]
    pub fn cookie(&self, port: u16, ttl_seconds: u64) -> String {
        let target = format!("/?{}", self.link(port, ttl_seconds));
        let answer = self.route(Way::Host, port).fetch(&target, &[super::BROWSER]);
        format!("Cookie: {}", answer.value("set-cookie").expect("a cookie").split(';').next().unwrap())
    }

    /// A signed route on the gateway.
    #[track_caller]
    pub fn signed(&self, port: u16, ttl_seconds: u64) -> Route {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        self.endpoint(port, &format!("?expires={}", now + ttl_seconds))
    }

    /// Without the headers that the answer asks for.
    #[track_caller]
    fn endpoint(&self, port: u16, query: &str) -> Route {
        let answer = self.api.get(&format!("{}/endpoints/{port}{query}", self.sandbox.path)).json(200);
        let (address, path) = answer["endpoint"].as_str().unwrap().split_once('/').unwrap();
        Route::to(address.parse().unwrap()).with_prefix(&format!("/{path}"))
    }

    /// Returns the new token.
    #[track_caller]
    pub fn rotate(&self) -> String {
        let answer = self.api.call("POST", &format!("{}/token", self.sandbox.path), b"").json(200);
        answer["token"].as_str().unwrap().to_owned()
    }
}
