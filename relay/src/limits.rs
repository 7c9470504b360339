//! Every bound of the relay.

use std::time::Duration;

/// Sockets in one batch of receives or sends.
pub const MAX_BATCH_SOCKETS: usize = 128;

/// A batch is closed once it has about this many bytes, so that the peer can start on them.
pub const BATCH_BYTES: usize = 2 << 20;

/// What a batch and a stream's window are cut to while the thread has small talk beside its bulk.
pub const COURTEOUS_BYTES: usize = 256 << 10;

/// Frames cost far more to read than payload does to pass on, so a turn also ends after this many of their bytes.
pub const BATCH_FRAME_BYTES: usize = 16 << 10;

/// A dial costs far more again, and one packet can ask for thousands. The rest of it waits for the next turn.
pub const DIALS_PER_TURN: u64 = 64;

/// The most that one socket gives in one turn.
pub const MAX_RECEIVE_BYTES: usize = 2 << 20;

/// With this much in a socket that its peer has had no room for, the stream's window is not renewed.
pub const MAX_UNSENT_BYTES: usize = 256 << 10;

/// What a pipe holds in each direction, and what it holds while the process is at its cap on buffered bytes.
pub const PIPE_BYTES: usize = 128 << 10;
pub const TIGHT_PIPE_BYTES: usize = 4 << 10;

/// One in this many of all connections is kept for modest sandboxes.
pub const KEPT_SHARE: usize = 10;

/// A modest sandbox has fewer connections than this, and than are kept.
pub const MODEST_CONNECTIONS: usize = 128;

/// The cap on all buffered bytes spares a modest sandbox that holds no more than one in this many of them.
pub const MODEST_BUFFER_SHARE: usize = 1024;

/// A sandbox's windows may grow by one in this many of the bytes that it may hold.
pub const WINDOW_SHARE: usize = 8;

/// A core adds to a sum over all cores in steps, of which the sum's cap has at least this many.
pub const METER_STEPS: usize = 1024;
pub const MAX_METER_STEP: usize = 1 << 20;

/// With this much of a tunnel's output unsent, filters keep their bytes.
pub const MAX_FILTERED_OUTPUT_BYTES: usize = 256 << 10;

/// One read of bytes that have nowhere to go.
pub const DISCARD_BYTES: usize = 16 << 10;

/// Streams of one sandbox that wait for their next loan.
pub const MAX_IDLE_STREAMS: usize = 16_384;

/// How long each may wait, and up to a second more. Node, uvicorn and Apache close theirs after five seconds.
pub const IDLE_STREAM_LIFE: Duration = Duration::from_secs(3);

/// UDP sessions of one sandbox, in each direction. A new one takes the place of the least recently used.
pub const MAX_FLOWS: usize = 1024;

/// A session ends after so long without a datagram, and up to a second more. One with the resolver ends sooner.
pub const FLOW_IDLE_SECONDS: u8 = 60;
pub const LOOKUP_IDLE_SECONDS: u8 = 15;

/// The window of a session's stream.
pub const FLOW_WINDOW_BYTES: usize = 256 << 10;

/// With this much waiting for one session's stream, or for all of a sandbox's, further datagrams are dropped.
pub const MAX_FLOW_BACKLOG_BYTES: usize = 1 << 20;
pub const MAX_DATAGRAM_BACKLOG_BYTES: usize = 16 << 20;

/// What we ask the kernel to hold for a UDP socket. It cuts this to `net.core.rmem_max`.
pub const DATAGRAM_SOCKET_BYTES: usize = 1 << 20;

/// Datagrams taken from sockets in one turn.
pub const DATAGRAM_READS_PER_TURN: usize = 64;

/// Each datagram costs a system call, and a packet can hold 20,000 empty ones. Those past this many are dropped.
pub const DATAGRAM_SENDS_PER_TURN: usize = 4096;

/// A connection to a remote address is probed once it has been quiet for this long.
pub const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);

/// Tunnels that an agent may have dialled at once.
pub const MAX_AGENT_TUNNELS: usize = 8;

/// With this much output unsent on all its tunnels together, the peer is not reading, and its session ends.
pub const MAX_SESSION_OUTPUT_BYTES: usize = 8 << 20;

/// How long a hybrid socket's VMM and its guest have to answer, and up to a second more.
pub const HANDSHAKE_SECONDS: u8 = 3;

/// The most that an agent behind a hybrid socket writes at once. Newer Linux splits a packet of over about 32 KiB among
/// several descriptors, and `vhost-device-vsock` 0.3 and older Cloud Hypervisor then drop it without a word.
pub const HYBRID_WRITE_BYTES: u32 = 32_000;

/// Connections that a link over sockets accepts in one turn.
pub const LINK_ACCEPTS_PER_TURN: usize = 16;

/// Channels of such a link that are closed, and still wait for the peer to take their last bytes.
pub const MAX_CLOSING_CHANNELS: usize = 4;

/// With this much of the control stream unsent, no message is added to it.
pub const MAX_CONTROL_BACKLOG_BYTES: usize = 64 << 10;

/// A reset waits behind the bytes that came before it, until they have not moved for this long.
pub const RESET_GRACE: Duration = Duration::from_millis(500);

/// How often a reset that waits, or a listener that is out of descriptors, is looked at.
pub const TICK: Duration = Duration::from_millis(20);

/// The longest that a thread polls for more work before it sleeps.
pub const MAX_POLL: Duration = Duration::from_micros(200);
