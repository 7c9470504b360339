//! Two Envoy, set up as its manual's advice on benchmarks has it.

use anyhow::Result;
use serde_json::{Value, json};

use super::chain::{Chain, End, Hop, Hops, Mode};
use super::tls::Certificate;
use super::{Binaries, LaneKind, RAW, WEB, programs};
use crate::web::HOST;

pub const TCP: LaneKind = LaneKind::peer("envoy", RAW, needs, |binaries| Ok(start(binaries, Mode::Tcp)?));
pub const HTTP: LaneKind =
    LaneKind::peer("envoy-http", WEB, needs, |binaries| Ok(start(binaries, Mode::Http)?));

/// Circuit breakers cannot be turned off, and by default trip at 1,024.
const NO_LIMIT: u32 = 1_000_000_000;

fn needs() -> Result<()> {
    programs::need("envoy")
}

/// An extension, whose `kind` is the name of its settings below `envoy.extensions`.
fn extension(kind: &str, mut settings: Value) -> Value {
    settings["@type"] = format!("type.googleapis.com/envoy.extensions.{kind}").into();
    json!({ "name": kind, "typed_config": settings })
}

fn address(end: End) -> Value {
    match end {
        End::Tcp(address) => {
            json!({ "socket_address": { "address": address.ip(), "port_value": address.port() } })
        }
        End::Link(path) => json!({ "pipe": { "path": path } }),
    }
}

fn http_filter(hop: &Hop) -> Value {
    // It sets `X-Forwarded-Proto` by itself.
    let fields = [("x-forwarded-for", "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"), ("x-forwarded-host", "%REQ(:authority)%")]
        .map(|(key, value)| json!({ "header": { "key": key, "value": value }, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD" }));
    // Each timeout would be a timer for each request.
    let host = json!({
        "name": "app",
        "domains": [HOST],
        "routes": [{ "match": { "prefix": "/" }, "route": { "cluster": "next", "timeout": "0s" } }],
        "request_headers_to_add": if hop.is_first() { &fields[..] } else { &[] },
    });
    let router = json!({ "dynamic_stats": false, "suppress_envoy_headers": true });
    let settings = json!({
        "stat_prefix": "relay",
        "generate_request_id": false,
        "stream_idle_timeout": "0s",
        "server_header_transformation": "PASS_THROUGH",
        "http2_protocol_options": { "max_concurrent_streams": 1024 },
        "route_config": { "virtual_hosts": [host] },
        "http_filters": [extension("filters.http.router.v3.Router", router)],
    });
    extension("filters.network.http_connection_manager.v3.HttpConnectionManager", settings)
}

fn tls_socket(certificate: &Certificate) -> Value {
    let context = json!({
        "alpn_protocols": ["h2"],
        "tls_params": { "tls_minimum_protocol_version": "TLSv1_3" },
        "tls_certificates": [{
            "certificate_chain": { "filename": certificate.cert },
            "private_key": { "filename": certificate.key },
        }],
    });
    extension("transport_sockets.tls.v3.DownstreamTlsContext", json!({ "common_tls_context": context }))
}

fn configuration(hop: &Hop, mode: Mode) -> Value {
    let filter = match mode {
        Mode::Http => http_filter(hop),
        // The idle timer would be set anew at each read and write.
        Mode::Tcp => extension(
            "filters.network.tcp_proxy.v3.TcpProxy",
            json!({ "stat_prefix": "relay", "cluster": "next", "idle_timeout": "0s" }),
        ),
    };
    let listener =
        |end, chain| json!({ "address": address(end), "tcp_backlog_size": 4096, "filter_chains": [chain] });
    let mut listeners = vec![listener(hop.listen, json!({ "filters": [filter] }))];
    listeners.extend(hop.tls.map(|(at, certificate)| {
        listener(End::Tcp(at), json!({ "filters": [filter], "transport_socket": tls_socket(certificate) }))
    }));
    let endpoint = json!({ "endpoint": { "address": address(hop.target) } });
    let limits =
        json!({ "max_connections": NO_LIMIT, "max_pending_requests": NO_LIMIT, "max_requests": NO_LIMIT });
    let mut cluster = json!({
        "name": "next",
        "load_assignment": { "cluster_name": "next", "endpoints": [{ "lb_endpoints": [endpoint] }] },
        "circuit_breakers": { "thresholds": [limits] },
    });
    if mode == Mode::Http && !hop.is_last() {
        // With HTTP/2 between the hops, requests share system calls.
        let kind = "upstreams.http.v3.HttpProtocolOptions";
        let options = extension(kind, json!({ "explicit_http_config": { "http2_protocol_options": {} } }));
        cluster["typed_extension_protocol_options"][format!("envoy.extensions.{kind}")] =
            options["typed_config"].clone();
    }
    // It has no admin port and no access log unless given them, and always sets no-delay.
    json!({
        "stats_config": { "stats_matcher": { "reject_all": true } },
        "static_resources": { "listeners": listeners, "clusters": [cluster] },
    })
}

fn start(binaries: &Binaries, mode: Mode) -> Result<Box<Chain>> {
    // Hot restart would have the two hops fight over one block of shared memory.
    let flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error", "--config-path"];
    Chain::start(binaries, Hops::Two, mode, |hop| {
        hop.command("envoy", &flags, "envoy.json", &configuration(hop, mode).to_string())
    })
}
