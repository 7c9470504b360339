//! The data plane's counters: their names, and their sums.

use ringway_proxy::Counters;

pub struct Metric {
    /// Ends in `_total` if it only ever grows.
    pub name: &'static str,
    pub help: &'static str,
    read: fn(&Counters) -> u64,
}

pub const METRICS: [Metric; 18] = [
    Metric {
        name: "ringway_connections_open",
        help: "Connections open now.",
        read: |counters| counters.open,
    },
    Metric {
        name: "ringway_connections_undelivered",
        help: "Open connections whose client has not yet been sent the guest's last byte.",
        read: |counters| counters.undelivered,
    },
    Metric {
        name: "ringway_connections_opened_total",
        help: "Connections opened.",
        read: |counters| counters.opened_total,
    },
    Metric {
        name: "ringway_connections_idle",
        help: "Connections to apps that wait for their next HTTP request.",
        read: |counters| counters.idle,
    },
    Metric {
        name: "ringway_connections_reused_total",
        help: "HTTP requests that were given a connection that waited.",
        read: |counters| counters.reused_total,
    },
    Metric {
        name: "ringway_connections_refused_total",
        help: "Connections that found no agent, no free stream, or nothing listening.",
        read: |counters| counters.refused_total,
    },
    Metric {
        name: "ringway_received_bytes_total",
        help: "Bytes received from clients straight into a guest's buffers.",
        read: |counters| counters.received_bytes,
    },
    Metric {
        name: "ringway_direct_bytes_total",
        help: "Bytes sent to clients straight from a guest's buffers.",
        read: |counters| counters.direct_bytes,
    },
    Metric {
        name: "ringway_staged_bytes_total",
        help: "Bytes to and from hybrid vsock sockets, which are copied through the proxy's own buffers.",
        read: |counters| counters.staged_bytes,
    },
    Metric {
        name: "ringway_spilled_bytes_total",
        help: "Bytes copied first, because a client's socket would not take them.",
        read: |counters| counters.spilled_bytes,
    },
    Metric {
        name: "ringway_parsed_bytes_total",
        help: "Bytes of HTTP heads and framing, and the payload read with them, which are copied.",
        read: |counters| counters.parsed_bytes,
    },
    Metric {
        name: "ringway_buffered_bytes",
        help: "Copied bytes that still wait for their clients.",
        read: |counters| counters.buffered_bytes,
    },
    Metric {
        name: "ringway_outbound_connections_open",
        help: "Connections out of sandboxes that are open now, to host ports and beyond.",
        read: |counters| counters.outbound_open,
    },
    Metric {
        name: "ringway_outbound_connections_opened_total",
        help: "Connections opened out of sandboxes.",
        read: |counters| counters.outbound_total,
    },
    Metric {
        name: "ringway_rests_total",
        help: "Times that a sandbox was made to rest, for flooding its link with what carries no traffic.",
        read: |counters| counters.rests_total,
    },
    Metric { name: "ringway_udp_sessions", help: "UDP sessions now.", read: |counters| counters.flows },
    Metric {
        name: "ringway_datagrams_total",
        help: "Datagrams carried, either way.",
        read: |counters| counters.datagrams_total,
    },
    Metric {
        name: "ringway_datagrams_dropped_total",
        help: "Datagrams that found no room or no way on.",
        read: |counters| counters.dropped_datagrams_total,
    },
];

impl Metric {
    fn only_grows(&self) -> bool {
        self.name.ends_with("_total")
    }
}

/// One value for each of [`METRICS`].
#[derive(Clone, Copy, Default)]
pub struct Totals(pub [u64; METRICS.len()]);

impl Totals {
    pub(super) fn add(&mut self, counters: &Counters) {
        self.add_where(counters, |_| true);
    }

    /// Keeps what a deleted sandbox has done, and not what it held.
    pub(super) fn add_history(&mut self, counters: &Counters) {
        self.add_where(counters, Metric::only_grows);
    }

    fn add_where(&mut self, counters: &Counters, wanted: fn(&Metric) -> bool) {
        for (total, metric) in self.0.iter_mut().zip(&METRICS).filter(|(_, metric)| wanted(metric)) {
            *total = total.wrapping_add((metric.read)(counters));
        }
    }
}
