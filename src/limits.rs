//! Every bound of the control plane.

use std::time::Duration;

/// With `-<port>` it must fit in a DNS label.
pub const MAX_ID_BYTES: usize = 40;
pub const MAX_SANDBOXES: usize = 4096;
pub const DEFAULT_MAX_FORWARDS: usize = 16;
/// Ports that `run` forwards unasked. The guest decides how many listen.
pub const MAX_AUTOMATIC_FORWARDS: usize = 64;
/// For one sandbox.
pub const MAX_HOST_PORTS: usize = 64;
/// Ten years.
pub const MAX_TTL_SECONDS: u64 = 10 * 365 * 24 * 60 * 60;

/// How long a preview link lasts, unless its maker says.
pub const DEFAULT_LINK_SECONDS: u64 = 60 * 60;
/// A year, for a preview link and for a signed route.
pub const MAX_LINK_SECONDS: u64 = 366 * 24 * 60 * 60;
/// The most that `--head-timeout` and `--idle-timeout` may be.
pub const MAX_CLIENT_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
pub const CERTIFICATE_POLL: Duration = Duration::from_secs(1);

/// With the 2 s that the logs may take, a daemon exits within the 10 s that a container is usually given.
pub const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(7);
/// New clients wait for as long.
pub const DEFAULT_UPGRADE_GRACE: Duration = Duration::from_secs(1);
pub const DEFAULT_UPGRADE_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest rest between a drain's looks at the cores. The first are shorter.
pub const DRAIN_POLL: Duration = Duration::from_millis(20);
/// Before the next binary runs, for the runtime to pass on the signals that have been caught.
pub const LAST_SIGNAL_TIMEOUT: Duration = Duration::from_millis(1);
/// Between two looks at whether an upgrade's start has crashed or hangs.
pub const WATCHDOG_PAUSE: Duration = Duration::from_millis(10);
pub const MAX_HANDOVER_BYTES: u64 = 64 << 20;
/// How long a start waits, in all, for ports that are taken, and how often it tries.
pub const REBIND_TIMEOUT: Duration = Duration::from_secs(1);
pub const REBIND_PAUSE: Duration = Duration::from_millis(10);
/// How long a restored sandbox's clients wait for its agent.
pub const AGENT_RETURN_TIMEOUT: Duration = Duration::from_secs(10);
/// For a service manager to take a message.
pub const NOTIFY_TIMEOUT: Duration = Duration::from_secs(1);

/// Lines that wait for the access log's writer. More are dropped, and counted.
pub const ACCESS_LOG_QUEUE: usize = 8192;
/// Lines in one write.
pub const ACCESS_LOG_BATCH: usize = 256;
/// The writer's rest once it has caught up, so that a core does not wake it for each line.
pub const ACCESS_LOG_PAUSE: Duration = Duration::from_millis(5);
/// The least time between two warnings of dropped lines, and the longest wait for the last lines at the end.
pub const ACCESS_LOG_NOTICE: Duration = Duration::from_secs(2);

/// Connections to host ports that wait to be logged. More are dropped, and counted.
pub const HOST_PORT_LOG_QUEUE: usize = 8192;
/// The longest wait for the last of them at the end.
pub const HOST_PORT_LOG_TIMEOUT: Duration = Duration::from_secs(1);
/// One sandbox gets this many of those lines at once, and then one each interval.
pub const HOST_PORT_LOG_BURST: u32 = 2048;
pub const HOST_PORT_LOG_INTERVAL: Duration = Duration::from_millis(10);
/// Different denials that `run` prints. The guest decides how many there are.
pub const MAX_SHOWN_DENIALS: usize = 256;

/// The newest events, which are all that a slow or returning reader can still get.
pub const KEPT_EVENTS: usize = 4096;
/// Each also holds one of the API's connections.
pub const MAX_EVENT_READERS: usize = 128;
pub const EVENT_KEEP_ALIVE: Duration = Duration::from_secs(15);
/// A sandbox's rest for each event of its ports or its state. A port that opens and closes meanwhile makes none.
pub const GUEST_EVENT_PAUSE: Duration = Duration::from_millis(2);
/// How long a daemon that stops waits for readers to take the last events.
pub const LAST_EVENTS_TIMEOUT: Duration = Duration::from_millis(200);

/// How much of a sandbox's newest output is kept.
pub const LOG_BYTES: u64 = 1 << 20;

/// Changes that wait for the store's thread: a few for every sandbox. More are refused.
pub const STORE_QUEUE: usize = 4 * MAX_SANDBOXES;
/// Set aside for the store's write-ahead log, so that deleting works on a full disk.
pub const STORE_LOG_BYTES: u64 = 256 << 10;
/// The log is emptied once it has this many pages of 4 KiB, which leaves room for any one deletion.
pub const STORE_LOG_PAGES: u32 = 24;
/// A disk with less than this free is full, for a change that adds to the store.
pub const STORE_SPARE_BYTES: u64 = 32 << 10;
/// How long a change waits for another program that has locked the store.
pub const STORE_BUSY_TIMEOUT: Duration = Duration::from_secs(2);
/// SQLite takes 512, with the endings of its other files.
pub const MAX_STORE_PATH_BYTES: usize = 490;
/// Between tries for a port or a sandbox that a restarted daemon could not take back.
pub const RESTORE_PAUSE: Duration = Duration::from_secs(1);
/// How long the removal of a workdir may hold up the daemon's start or its stop.
pub const WORKDIR_PATIENCE: Duration = Duration::from_millis(500);
/// The longest sleep towards a sandbox's deadline, as the wall clock may jump and the host may be suspended.
pub const EXPIRY_POLL: Duration = Duration::from_secs(30);

/// A configuration or key file.
pub const MAX_FILE_BYTES: u64 = 1 << 20;
/// An error's cause, which may quote the request.
pub const MAX_CAUSE_BYTES: usize = 2048;

/// More than a sandbox's start needs at its peak.
pub const START_DESCRIPTORS: usize = 24;
/// From the end of a sandbox's set-up until its agent says hello.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For killed processes to go. Only one that is stuck in the kernel takes longer.
pub const KILL_TIMEOUT: Duration = Duration::from_secs(10);
pub const SCAN_TIMEOUT: Duration = Duration::from_secs(2);
/// For an agent to listen on a host port, or to stop.
pub const HOST_PORT_TIMEOUT: Duration = Duration::from_secs(3);
/// Free ports that a listener tries, in search of one that no sandbox has been granted.
pub const MAX_BIND_ATTEMPTS: usize = 16;

/// Or as many CPUs as the host has, if that is fewer.
pub const DEFAULT_VCPUS: u32 = 2;
pub const MAX_VCPUS: u32 = 64;
/// Or half of the host's, if that is less. A guest takes only the pages that it touches.
pub const DEFAULT_MEMORY_MIB: u32 = 2048;
/// The kernel must unpack itself and the initramfs.
pub const MIN_MEMORY_MIB: u32 = 256;
/// From a VMM's start until its agent says hello. An emulated boot takes seconds alone, and far longer on a busy host.
pub const DEFAULT_BOOT_TIMEOUT: Duration = Duration::from_secs(180);
/// For each of the last things that a dying machine does: its other process ends, and its console closes.
pub const BLAME_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a machine's state waits, after its command's exit, for the last output to reach the log.
pub const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
/// How much of a console is kept for an error to quote. A panic's reason is followed by its stack dump.
pub const CONSOLE_TAIL_BYTES: usize = 16 << 10;
pub const QUOTED_LINES: usize = 6;
pub const QUOTED_LINE_BYTES: usize = 240;

pub const MAX_API_CONNECTIONS: usize = 512;
/// Connections that are back from an `expose` request, and wait to be among those. More are closed.
pub const MAX_RETURNED_CONNECTIONS: usize = 1024;
/// The most that is read from an API connection at once.
pub const API_READ_BYTES: usize = 16 << 10;
/// Descriptors set aside, so that the API accepts connections when sandboxes have used up the rest.
pub const RESERVED_DESCRIPTORS: usize = 8;
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
pub const MAX_HEAD_BYTES: usize = 64 << 10;
pub const MAX_HEADERS: usize = 256;
pub const MAX_BODY_BYTES: usize = 1 << 20;
/// A body that holds a policy: 1 KiB for each rule that it may have.
pub const MAX_POLICY_BODY_BYTES: usize = 4 << 20;
/// To send a request's head, and again its body. Also how long an API connection may be idle.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// While all of the API's connections are taken, one that has made no call for this long is closed.
pub const CROWDED_REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a refused client may go on sending before its connection is closed.
pub const LINGER_TIMEOUT: Duration = Duration::from_secs(2);

/// The most of an answer that a client of the API reads.
pub const MAX_ANSWER_BYTES: usize = 16 << 20;
/// What `connect` copies at once, each way.
pub const CONNECT_CHUNK_BYTES: usize = 128 << 10;
