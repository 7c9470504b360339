//! `/metrics`, in Prometheus's text format. No label grows with the number of sandboxes.

use std::sync::Arc;

use axum::extract;
use axum::http::header;
use axum::response::IntoResponse;

use crate::daemon::{METRICS, Registry, State};
use crate::gateway::AccessLog;
use crate::outbound::WayOut;

const STATES: [(State, &str); 4] = [
    (State::Starting, "starting"),
    (State::Running, "running"),
    (State::Disconnected, "disconnected"),
    (State::Exited, "exited"),
];

pub(super) async fn show(extract::State(registry): extract::State<Arc<Registry>>) -> impl IntoResponse {
    let mut text = String::new();
    for (metric, value) in METRICS.iter().zip(registry.totals().await.0) {
        text += &single(metric.name, metric.help, value);
    }

    let (sandboxes, WayOut { authority, log }) = (registry.list(), &registry.way_out);
    let load = ringway_proxy::load();
    let dropped = registry.gateway.access_log.as_ref().map_or(0, AccessLog::dropped);
    let forwards = sandboxes.iter().map(|sandbox| sandbox.forwards().len() as u64).sum();
    for (name, help, value) in [
        ("ringway_access_log_dropped_total", "Lines that the access log has lost.", dropped),
        ("ringway_host_port_connections_total", "Connections to host ports.", log.connections()),
        (
            "ringway_host_port_log_dropped_total",
            "Connections to host ports that were not logged.",
            log.dropped(),
        ),
        (
            "ringway_denials_total",
            "Lookups, connections and UDP sessions that were denied.",
            authority.denials(),
        ),
        ("ringway_event_readers", "Readers of /v1/events now.", registry.events.readers() as u64),
        ("ringway_forwards", "Forwards open now.", forwards),
        ("ringway_capped_connections", "What counts against --max-connections now.", load.connections),
        ("ringway_max_connections", "The value of --max-connections.", load.max_connections),
        ("ringway_capped_bytes", "What counts against --max-buffer now.", load.held_bytes),
    ] {
        text += &single(name, help, value);
    }
    let reached = load.reached.map(|(cap, times)| (format!("{{cap=\"{cap}\"}}"), times));
    text +=
        &family("ringway_cap_reached_total", "counter", "Times that a cap refused or pushed back.", reached);

    let states: Vec<_> = sandboxes.iter().map(|sandbox| sandbox.state()).collect();
    let counts = STATES.map(|(wanted, name)| {
        (format!("{{state=\"{name}\"}}"), states.iter().filter(|&&state| state == wanted).count() as u64)
    });
    text += &family("ringway_sandboxes", "gauge", "Sandboxes in each state.", counts);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}

fn single(name: &str, help: &str, value: u64) -> String {
    family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help, [(String::new(), value)])
}

fn family(name: &str, kind: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) -> String {
    let samples: String =
        samples.into_iter().map(|(labels, value)| format!("{name}{labels} {value}\n")).collect();
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{samples}")
}
