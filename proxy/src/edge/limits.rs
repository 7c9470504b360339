//! Every bound of the edge.

use std::time::Duration;

/// A certificate chain's file, or a key's.
pub(super) const MAX_PEM_BYTES: u64 = 1 << 20;

/// Once a turn has run tasks for this long, the rest wait for the next.
pub(super) const TURN_TIME: Duration = Duration::from_micros(500);

/// A task that has read this much yields. It is also the size of a receive.
pub(super) const READ_BYTES_PER_POLL: usize = 64 << 10;

/// A task that has written this much yields.
pub(super) const WRITE_BYTES_PER_POLL: usize = 256 << 10;

/// Once all of its bytes have left, a closing connection waits this long for the client's FIN.
pub(super) const CLOSE_LINGER: Duration = Duration::from_secs(5);

/// After its answer, an upload that nobody wants is discarded for this long before its stream is reset.
pub(super) const UPLOAD_LINGER: Duration = Duration::from_secs(1);

/// HTTP/2 frames are gathered up to this size, so that many share a TLS record and a system call.
pub(super) const MAX_GATHERED_BYTES: usize = 48 << 10;

/// The values of a head up to this long share one copy of it, which the HPACK table may hold on to.
pub(super) const MAX_SHARED_HEAD_BYTES: usize = 1 << 10;

/// Streams that a client may have open on one connection. One more gets `REFUSED_STREAM`.
pub(super) const MAX_STREAMS: u32 = 256;

/// Streams' tasks on one connection. A task may outlive its stream, to hand the app the last bytes.
pub(super) const MAX_STREAM_TASKS: usize = 2 * MAX_STREAMS as usize;

/// What a peer may send on a stream before we have passed it on.
pub(super) const STREAM_WINDOW_BYTES: u32 = 128 << 10;

/// Room for every stream's whole window, so that stalled streams hold up no other.
pub(super) const CONNECTION_WINDOW_BYTES: u32 = MAX_STREAMS * STREAM_WINDOW_BYTES;

/// `h2` charges for each small DATA frame until it is taken, and ends the connection at this sum. A frame that crosses
/// a reset is never taken, so any real bound would end a sound connection in time. We leave no frame waiting there.
pub(super) const SMALL_FRAME_BUDGET: usize = usize::MAX;

/// The header list that `h2` decodes. It is above the limit on a head, so that the usual 431 explains that limit.
/// From it `h2` derives its own: a bare 431 above it, and GOAWAY at four times it or after 11 CONTINUATION frames.
pub(super) const MAX_DECODED_HEAD_BYTES: u32 = 2 * ringway_http::limits::MAX_HEAD_BYTES as u32;

/// Streams that a client may reset in a burst. One more gets GOAWAY with `ENHANCE_YOUR_CALM`.
pub(super) const MAX_RESET_BURST: u32 = 2048;

/// The client earns another reset in this time, and one with each answer that it waits for.
pub(super) const RESET_INTERVAL: Duration = Duration::from_millis(5);

/// Malformed or refused streams in the life of a connection. One more gets GOAWAY with `ENHANCE_YOUR_CALM`.
pub(super) const MAX_STREAM_ERRORS: usize = 1024;

/// Pipes to the front that a connection keeps for its next streams.
pub(super) const MAX_IDLE_PIPES: usize = 128;

/// 1xx answers that are passed on for one request. They have no flow control, so the rest are dropped.
pub(super) const MAX_INTERIM_ANSWERS: usize = 16;

/// Connections to gRPC servers that a client's connection keeps. One more retires the least recently used.
pub(super) const MAX_GRPC_CHANNELS: usize = 16;

/// Calls that may end while a gRPC server reads nothing. Their frames pile up, so further calls wait.
pub(super) const MAX_UNSENT_CALLS: usize = 64;

/// A head that the front has written: the app's or the client's, and what the front adds to it.
pub(super) const MAX_FRONT_HEAD_BYTES: usize = 4 * ringway_http::limits::MAX_HEAD_BYTES;
pub(super) const MAX_FRONT_HEADERS: usize = ringway_http::limits::MAX_HEADERS + 16;
