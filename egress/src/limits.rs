//! Every bound of egress.

use std::time::Duration;

/// Rules in one sandbox's policy.
pub const MAX_RULES: usize = 4096;

pub const MAX_RULE_PORTS: usize = 1024;

/// A target as it is written. An international name may be far longer than its ASCII form.
pub const MAX_TARGET_BYTES: usize = 1024;

/// How much of a user's or a guest's odd text is quoted.
pub const MAX_QUOTED_CHARS: usize = 100;

pub const MAX_FILE_RULES: usize = 100_000;

pub const MAX_FILE_BYTES: usize = 8 << 20;

/// How often the rule files are looked at. A change is taken once two looks agree.
pub const FILE_POLL: Duration = Duration::from_millis(250);

/// How long a file that has shrunk, has gone or keeps changing is given to become whole.
pub const FILE_PATIENCE: Duration = Duration::from_millis(950);

/// Pairs of an address and a name that one sandbox has resolved.
pub const MAX_REMEMBERED: usize = 8192;

pub const MAX_NAMES_PER_ADDRESS: usize = 64;

/// Bounds on how long an answer keeps its address open.
pub const MIN_TTL_SECONDS: u32 = 60;
pub const MAX_TTL_SECONDS: u32 = 86_400;

/// CNAMEs in one chain.
pub const MAX_ALIASES: usize = 16;

/// Names that are kept of one connection. One that has spoken more is cut at the next change of the rules.
pub const MAX_SPOKEN_NAMES: usize = 32;

/// DNS streams of one sandbox. The agent keeps up to 1,024 for UDP, which leaves the rest for TCP.
pub const MAX_DNS_STREAMS: usize = 1280;

/// Queries of one stream that are being answered. Its next one waits.
pub const MAX_STREAM_QUERIES: usize = 64;

/// Lookups of one sandbox that are with the upstream resolver. Its next one waits.
pub const MAX_LOOKUPS: usize = 256;

/// Lookups, like clients, leave this many descriptors to the API, or a quarter if that is less.
pub const RESERVED_DESCRIPTORS: u64 = 128;

/// Queries of one sandbox: so many at once, and then one each interval. Its next one waits.
pub const QUERY_BURST: u32 = 2000;
pub const QUERY_INTERVAL: Duration = Duration::from_millis(1);

/// Queries and answers that one sandbox's streams have waiting. The stream that adds more is reset.
pub const MAX_DNS_BACKLOG_BYTES: usize = 8 << 20;

pub const MAX_QUERY_BYTES: usize = 4096;

/// The largest answer in a datagram, whatever size the guest offers.
pub const MAX_UDP_ANSWER_BYTES: u16 = 4096;

/// The size that is offered upstream, which no usual path has to fragment.
pub const UPSTREAM_UDP_BYTES: u16 = 1232;

/// Servers that are taken from `resolv.conf`, as by the C library.
pub const MAX_SERVERS: usize = 3;

/// How often `resolv.conf` is read again, while there are lookups.
pub const RESOLV_CONF_LIFE: Duration = Duration::from_secs(1);

/// With no reply for this long, a query is sent again, and to the next server as well.
pub const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Just short of the five seconds that C libraries wait, so that they hear of the failure.
pub const LOOKUP_TIMEOUT: Duration = Duration::from_millis(4500);

/// Denials that are reported for one sandbox: so many at once, and then one each interval.
pub const DENIAL_BURST: u32 = 64;
pub const DENIAL_INTERVAL: Duration = Duration::from_millis(125);

/// The part of that burst which is kept from repeats and from noisy families.
pub const DENIAL_RESERVE: u32 = 32;

/// Repeats of a denial are only counted for this long.
pub const FOLD_WINDOW: Duration = Duration::from_secs(10);

/// With this many reports in that window, an address or a domain is noisy.
pub const NOISY_REPORTS: usize = 8;

/// Reported denials that are kept, to know their repeats.
pub const MAX_FOLDED: usize = 256;

/// A name that extends one which has failed this recently is taken for the work of a search list.
pub const SEARCH_WINDOW: Duration = Duration::from_millis(500);

/// Failed names that are kept for that.
pub const MAX_SEARCH_STEMS: usize = 32;
