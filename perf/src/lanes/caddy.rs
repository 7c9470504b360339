//! Two Caddy. Raw TCP would need a plug-in that its standard build lacks.

use anyhow::Result;
use serde_json::{Value, json};

use super::chain::{Chain, Hop, Hops, Mode};
use super::{Binaries, Lane, LaneKind, WEB, programs};
use crate::web::HOST;

pub const LANE: LaneKind = LaneKind::peer("caddy", WEB, || programs::need("caddy"), start);

fn configuration(hop: &Hop) -> Value {
    let [listen, target] = [hop.listen, hop.target].map(|end| end.spell(|path| format!("unix/{path}")));
    // By default it asks the app for gzip, and keeps only 32 idle connections.
    let keep_alive = json!({ "max_idle_conns": 2048, "max_idle_conns_per_host": 2048, "idle_timeout": "1h" });
    let mut proxy = json!({
        "handler": "reverse_proxy",
        "upstreams": [{ "dial": target }],
        "transport": { "protocol": "http", "compression": false, "keep_alive": keep_alive },
    });
    if !hop.is_first() {
        // Each hop sets the forwarding fields anew, and cannot be told to trust a Unix socket.
        for name in ["X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"] {
            proxy["headers"]["request"]["set"][name] = json!([format!("{{http.request.header.{name}}}")]);
        }
    }
    let routes = json!([
        { "match": [{ "host": [HOST] }], "handle": [proxy], "terminal": true },
        { "handle": [{ "handler": "static_response", "status_code": 404 }] },
    ]);
    // Naming the protocols leaves HTTP/3 off. Access logs and metrics are off unless asked for.
    let server = |listen: String| json!({ "listen": [listen], "routes": routes, "protocols": ["h1", "h2"], "automatic_https": { "disable": true } });
    let mut apps = json!({ "http": { "grace_period": "1ms", "servers": { "clear": server(listen) } } });
    if let Some((address, certificate)) = hop.tls {
        let mut secure = server(address.to_string());
        secure["tls_connection_policies"] = json!([{ "protocol_min": "tls1.3" }]);
        apps["http"]["servers"]["secure"] = secure;
        let files = json!([{ "certificate": certificate.cert, "key": certificate.key }]);
        apps["tls"] = json!({ "certificates": { "load_files": files }, "disable_ocsp_stapling": true });
    }
    json!({
        "admin": { "disabled": true, "config": { "persist": false } },
        "logging": { "logs": { "default": { "level": "ERROR" } } },
        "apps": apps,
    })
}

fn start(binaries: &Binaries) -> Result<Box<dyn Lane>> {
    Ok(Chain::start(binaries, Hops::Two, Mode::Http, |hop| {
        let mut command =
            hop.command("caddy", &["run", "--config"], "caddy.json", &configuration(hop).to_string())?;
        // One thread runs Go code, and it collects garbage a quarter as often as by default.
        command.env("GOMAXPROCS", "1").env("GOGC", "400");
        command.env("XDG_DATA_HOME", &hop.folder).env("XDG_CONFIG_HOME", &hop.folder);
        Ok(command)
    })?)
}
