//! What a relay has carried.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Connections open now, less the outbound ones that a proxy has admitted.
    pub open: u64,
    /// Open connections whose peer has not yet been sent the stream's last byte and FIN.
    pub undelivered: u64,
    pub opened_total: u64,
    /// Connections to the app that wait for their next request.
    pub idle: u64,
    /// Requests that were given one of those.
    pub reused_total: u64,
    /// Connections that found no agent, no free stream, or nothing listening.
    pub refused_total: u64,
    /// Connections that a proxy has dialled for its guest.
    pub outbound_open: u64,
    pub outbound_total: u64,
    /// UDP sessions open now, in either direction.
    pub flows: u64,
    /// Datagrams passed on, either way.
    pub datagrams_total: u64,
    /// Datagrams that found no session, no room, or nothing listening.
    pub dropped_datagrams_total: u64,
    /// Received from sockets straight into the link's buffers.
    pub received_bytes: u64,
    /// Sent to sockets straight from the link's buffers.
    pub direct_bytes: u64,
    /// Passed through the buffers of a link over sockets, either way. A proxy counts them in place of the two above.
    pub staged_bytes: u64,
    /// Copied first, because the socket would not take them.
    pub spilled_bytes: u64,
    /// Heads and framing, which pass through private memory, and the payload that was read with them.
    pub parsed_bytes: u64,
    /// Copied and still waiting.
    pub buffered_bytes: u64,
    /// Tunnels that were replaced by a fresh one before their stream ids ran out.
    pub roll_overs_total: u64,
    /// Rests that a proxy has imposed on the sandbox for wasting its core.
    pub rests_total: u64,
}
