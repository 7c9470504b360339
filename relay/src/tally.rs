//! What a relay has done since its owner last asked, so that work can be told from waste.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Arrivals on the link, and their bytes.
    pub arrivals: u64,
    pub arrived_bytes: u64,
    /// Those of the bytes that were payload for a socket, and the pieces that they came in.
    pub payload_bytes: u64,
    pub payloads: u64,
    /// Datagrams to send and sockets to dial, as the peer asked.
    pub datagrams: u64,
    pub dials: u64,
    /// Streams that were looked at because every window had opened.
    pub woken_streams: u64,
    /// Bytes of output that moved up, because the link took only some of it.
    pub shifted_bytes: u64,
    /// What this side had for the peer: streams, receives and datagrams, and the bytes received.
    pub own_events: u64,
    pub own_bytes: u64,
}
