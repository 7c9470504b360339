//! `/metrics`, in Prometheus's text format. No label grows with the number of sandboxes.

use std::sync::Arc;

use axum::extract;
use axum::http::header;
use axum::response::IntoResponse;

use crate::daemon::{METRICS, Registry, State};
use crate::gateway::AccessLog;

const STATES: [(State, &str); 4] = [
    (State::Starting, "starting"),
    (State::Running, "running"),
    (State::Disconnected, "disconnected"),
    (State::Exited, "exited"),
];

pub(super) async fn show(extract::State(registry): extract::State<Arc<Registry>>) -> impl IntoResponse {
    let mut text = String::new();
    for (metric, value) in METRICS.iter().zip(registry.totals().await.0) {
        let kind = if metric.only_grows() { "counter" } else { "gauge" };
        text += &family(metric.name, kind, metric.help, [(String::new(), value)]);
    }

    let dropped = registry.gateway.access_log.as_ref().map_or(0, AccessLog::dropped);
    let help = "Lines that the access log has lost.";
    text += &family("ringway_access_log_dropped_total", "counter", help, [(String::new(), dropped)]);

    let sandboxes = registry.list();
    let forwards = sandboxes.iter().map(|sandbox| sandbox.forwards().len() as u64).sum();
    text += &family("ringway_forwards", "gauge", "Forwards open now.", [(String::new(), forwards)]);
    let states: Vec<_> = sandboxes.iter().map(|sandbox| sandbox.state()).collect();
    let counts = STATES.map(|(wanted, name)| {
        (format!("{{state=\"{name}\"}}"), states.iter().filter(|&&state| state == wanted).count() as u64)
    });
    text += &family("ringway_sandboxes", "gauge", "Sandboxes in each state.", counts);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text)
}

fn family(name: &str, kind: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) -> String {
    let samples: String =
        samples.into_iter().map(|(labels, value)| format!("{name}{labels} {value}\n")).collect();
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{samples}")
}
