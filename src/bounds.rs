//! The limits that cannot be configured. docs/reference/limits.md lists them together with the
//! configurable limits.

use std::time::Duration;

/// Size of a file that an operator gives the relay. CRLs are the largest such files.
pub const FILE_BYTES: u64 = 64 << 20;

/// Calls that have arrived but have no history record yet. Further calls get 503 immediately.
pub const CALLS_IN_FLIGHT: usize = 16_384;
/// A lagging worker refuses one data call in this many. A refusal needs half as many socket calls
/// as an answer. So a worker that refused all excess calls would have little time left for answers.
pub const SHED_ONE_IN: u32 = 8;
/// Streams open at once on one HTTP/2 connection.
pub const HTTP2_STREAMS: u32 = 256;
/// Streams that a caller may cancel before the relay has seen them. Legitimate callers also cancel
/// in bursts.
pub const HTTP2_CANCELLED_STREAMS: usize = 4096;
/// Streams of one connection that the relay may reset for breaking the protocol.
pub const HTTP2_BROKEN_STREAMS: usize = 1024;
/// Request bodies that a caller may send on one HTTP/2 connection before the relay has read them.
pub const HTTP2_WINDOW_BYTES: u32 = 256 << 10;
/// What an HTTP/2 connection reads before its calls, and other connections, get a turn.
pub const HTTP2_TURN_BYTES: usize = 16 << 10;
/// The shortest pause between calls in which a draining HTTP/2 connection gets GOAWAY.
pub const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// What the memory budget charges for a connection's buffers and state. HTTP/2 has buffers of its
/// own for frames and for header compression.
pub const CONNECTION_BYTES: usize = 40 << 10;
pub const HTTP2_CONNECTION_BYTES: usize = 56 << 10;
/// What the memory budget charges for each stream that an HTTP/2 connection has had open at once.
pub const HTTP2_STREAM_BYTES: usize = 1536;
/// What h2 may spend on small DATA frames of one connection that the relay has not read yet. This
/// is enough for one such frame on every stream.
pub const HTTP2_SMALL_FRAME_BYTES: usize = 64 << 10;
/// What the memory budget charges for a call's state and a small payload. The head is charged too.
pub const CALL_BYTES: usize = 16 << 10;
/// What the memory budget charges for each header, in addition to the header's text.
pub const HEADER_ENTRY_BYTES: usize = 128;
/// A body or a reply up to this size is part of `CALL_BYTES`.
pub const SMALL_PAYLOAD_BYTES: usize = 8 << 10;
/// The admin listener's memory budget.
pub const ADMIN_MEMORY_BYTES: usize = 32 << 20;
/// The smallest memory budget that can be configured.
pub const MIN_MEMORY_BYTES: usize = 1 << 20;

/// Certificate fingerprints of one institution, as the all-sector platform allows.
pub const FINGERPRINTS: usize = 3;
/// Bytes of an oversized body that the relay reads and discards, so that the caller can finish
/// sending and read the refusal.
pub const DISCARDED_BODY_BYTES: usize = 16 << 20;
/// If an oversized body pauses for this long, the relay sends the refusal without waiting further.
pub const DISCARD_PAUSE: Duration = Duration::from_secs(2);
/// Size of a PROXY header, including its extensions.
pub const PROXY_HEADER_BYTES: usize = 4096;
/// Certificates forwarded by TLS accelerators whose verification result is cached.
pub const FORWARDED_CERTIFICATES: usize = 1024;
/// Size of a token, as the standard specifies.
pub const TOKEN_BYTES: usize = 1500;
/// Parameters or JSON members in one request.
pub const REQUEST_FIELDS: usize = 64;
/// Rows that a recipient may ask for in one page.
pub const PAGE_ROWS: u16 = 500;

/// The maximum value of `tokens.refresh_grace`.
pub const REFRESH_GRACE: Duration = Duration::from_mins(5);
/// Size of a provider's ID token.
pub const ID_TOKEN_BYTES: usize = 3000;

/// Time for a subject to log in and decide.
pub const LOGIN_LIFETIME: Duration = Duration::from_mins(15);
/// Assets in one consent, and on one consent page.
pub const CONSENT_ASSETS: usize = 2000;
/// Third-party consents that are kept with one consent.
pub const THIRD_PARTY_CONSENTS: usize = 200;
/// Suspensions that are kept with one consent. The history keeps the older ones.
pub const CONSENT_SUSPENSIONS: usize = 200;
/// Pages of one scheduled transfer that may be answered again, new starts included.
pub const SCHEDULED_REPEATS: u8 = 10;
/// The longest cycle of scheduled transfers.
pub const CYCLE_WEEKS: u8 = 4;
/// How long the last page of a finished scheduled transfer may be asked for again.
pub const LAST_PAGE_TIME: Duration = Duration::from_hours(6);
/// How often one login may change the consent that it gave.
pub const LOGIN_CHANGES: u8 = 5;
/// Refused consent requests that are kept for 전송지원-101, for one credential in one day.
pub const REFUSED_REQUESTS: u32 = 1000;
/// How often a page's step is tried when a repeat of the same step changes the login first.
pub const STEP_ATTEMPTS: usize = 4;
/// How long a repeated step of a page waits for the outcome of the first request. This is longer than
/// a provider's usual timeout and [`ASSET_LIST_TIME`] together.
pub const REPEAT_WAIT: Duration = Duration::from_mins(1);
/// How long a new connection waits for a look-up, if the name had addresses before.
pub const NAME_WAIT: Duration = Duration::from_millis(500);
/// Sequence numbers that a node takes from the store at once. A restart leaves the rest unused.
pub const SEQUENCE_BLOCK: u32 = 100;
/// Polls of a provider that are answered while one reply is awaited.
pub const POLLS_IN_A_CALL: usize = 16;
/// How long a stopping relay waits for providers to answer its sign-off.
pub const SIGN_OFF_TIME: Duration = Duration::from_secs(2);
/// Different findings in one reply. Further unknown fields are counted together.
pub const REPLY_FINDINGS: usize = 100;
/// The longest name of an unknown field that a finding keeps.
pub const FINDING_NAME_BYTES: usize = 64;
/// Unknown fields of one provider's API that get a metric label of their own.
pub const UNKNOWN_FIELD_LABELS: usize = 20;
/// Pages of one list API that the consent page reads.
pub const ASSET_LIST_PAGES: usize = 100;
/// Time to read all pages of that list API.
pub const ASSET_LIST_TIME: Duration = Duration::from_secs(30);

/// Time to open a connection to another party, TLS included.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a connection attempt runs alone before the host's next IP address is tried too
/// (RFC 8305).
pub const CONNECT_STAGGER: Duration = Duration::from_millis(250);
/// How long the IP addresses of a host name are used before the name is looked up again.
pub const NAME_LIFETIME: Duration = Duration::from_secs(5);
/// A pooled connection that has been idle for longer is not reused.
pub const POOL_IDLE_TIME: Duration = Duration::from_secs(30);
/// The same, for an HTTP request that must not be sent twice.
pub const POOL_IDLE_TIME_WITHOUT_RESEND: Duration = Duration::from_secs(1);
/// A pooled connection expires this long before the idle time that its server announces.
pub const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);
/// An older connection is not reused.
pub const POOL_CONNECTION_AGE: Duration = Duration::from_mins(1);
/// The interval at which expired idle connections are closed.
pub const POOL_SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Idle connections that each worker keeps to one endpoint.
pub const POOL_IDLE_CONNECTIONS: usize = 512;
/// Size of the status line and headers of another party's reply.
pub const REPLY_HEAD_BYTES: usize = 32 << 10;
/// Number of headers, and of trailers, in another party's reply.
pub const REPLY_HEADERS: usize = 100;
/// Size of a reply on the provider link, except a data reply.
pub const LINK_REPLY_BYTES: usize = 64 << 10;
/// Nesting depth of a JSON or XML reply that is read through a mapping.
pub const DOCUMENT_DEPTH: usize = 32;
/// Values, elements and attributes in a reply that is read through a mapping.
pub const DOCUMENT_NODES: usize = 200_000;
/// Attributes of one XML element.
pub const XML_ATTRIBUTES: usize = 256;
/// Size of a provider's continuation key. The encrypted key must fit the 1000 characters of
/// `next_page`.
pub const PAGE_KEY_BYTES: usize = 400;

/// Nesting depth of ASN.1. A signed document has about 12 levels.
pub const ASN1_DEPTH: usize = 32;
/// Members of one ASN.1 structure. `der` sorts every set with insertion sort, so a large set would
/// take quadratic time.
pub const ASN1_MEMBERS: usize = 256;
/// Size of an OCSP response, a UCPID response or a simple CA's reply.
pub const CA_REPLY_BYTES: usize = 64 << 10;
/// Size of a CRL that is fetched by HTTP or LDAP.
pub const CRL_BYTES: usize = 16 << 20;
/// For each joint CA: HTTP addresses with a connection pool, and cached OCSP responder
/// certificates.
pub const CA_ADDRESSES: usize = 64;
/// For each joint CA: cached OCSP responses.
pub const CACHED_STATUSES: usize = 16_384;
/// For each joint CA: cached CRLs. Korean CAs divide their CRLs into many small parts.
pub const CACHED_CRLS: usize = 256;

/// Concurrent commands on the operator's socket. Further commands wait.
pub const OPERATOR_COMMANDS: usize = 16;
/// Size of one command on the operator's socket.
pub const OPERATOR_REQUEST_BYTES: u64 = 64 << 10;
/// Read and write timeout on the operator's socket, for both sides.
pub const OPERATOR_SILENCE: Duration = Duration::from_secs(30);

/// For the console's charts: the interval between readings, and the number of readings kept.
/// Together they cover one hour.
pub const TREND_STEP: Duration = Duration::from_secs(10);
pub const TREND_READINGS: usize = 360;
/// Records that the console shows for one transaction id.
pub const CONSOLE_RECORDS: usize = 50;
/// How long a scrape or the console waits for a disk or the store before it omits that data.
pub const WATCH_WAIT: Duration = Duration::from_secs(2);
/// Timeout of each call that `doctor` makes.
pub const DOCTOR_TIMEOUT: Duration = Duration::from_secs(10);
/// How long `doctor` waits after a TLS handshake for the server to refuse the relay's certificate.
pub const DOCTOR_ALERT_WAIT: Duration = Duration::from_secs(1);

/// Size of a reply from the portal. The full list of institutions is the largest reply.
pub const PORTAL_REPLY_BYTES: usize = 16 << 20;
/// Pages of one portal list, if the portal paginates the list.
pub const PORTAL_LIST_PAGES: usize = 1000;
/// Lifetime of a token with which the portal calls the relay.
pub const SUPPORT_TOKEN_LIFETIME: Duration = Duration::from_hours(24);
/// Size of the reason that an operator gives for a block, a revocation or a reseal.
pub const REASON_BYTES: usize = 300;
/// The maximum waits before a retry: of a registry sync, of a destination's sender, and of one
/// outbox entry.
pub const REGISTRY_RETRY_WAIT: Duration = Duration::from_mins(5);
pub const SENDER_RETRY_WAIT: Duration = Duration::from_secs(30);
pub const OUTBOX_RETRY_WAIT: Duration = Duration::from_mins(10);
/// Withdrawal notices in flight to one provider.
pub const NOTICES_AT_ONCE: usize = 8;
/// Outbox entries of one destination that are scanned, to find due entries and for the metrics.
pub const OUTBOX_ENTRIES_COUNTED: usize = 10_000;
/// Age of the oldest week whose statistics are sent, whether late or on request: ten years.
pub const STATISTICS_WEEKS: i16 = 522;
/// The interval at which the history is counted for statistics, and the maximum records in one
/// step.
pub const TALLY_INTERVAL: Duration = Duration::from_secs(30);
pub const TALLY_RECORDS: u64 = 200_000;

/// Records on one page of a look-up.
pub const HISTORY_PAGE_RECORDS: usize = 10_000;
/// Faults that are reported from one read of the history.
pub const HISTORY_FAULTS: usize = 100;
/// Entries that the sweep examines in one step. This also limits what the sweep gives the writer at
/// once.
pub const SWEEP_STEP: usize = 256;

/// In a cluster: the interval at which a node sends heartbeats, ships history and reports rates.
pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// How long after a heartbeat a node may accept calls and run the background jobs.
pub const NODE_LEASE: Duration = Duration::from_secs(5);
/// A node that has failed to ship its history for this long stops accepting calls.
pub const UNSHIPPED_TIME: Duration = Duration::from_secs(10);
/// Records that a node reads for shipping at once.
pub const SHIPPING_STEP: usize = 32_768;
/// How long a read of the history waits for running nodes to ship their records. After the wait,
/// the read continues without those records.
pub const LAG_WAIT: Duration = Duration::from_secs(10);
/// A period's history is complete when every node has shipped its records up to this long after the
/// end of the period.
pub const LONGEST_CALL: Duration = Duration::from_mins(10);
/// How long a call reserves a scheduled transfer's slot against other nodes.
pub const SLOT_HOLD: Duration = Duration::from_mins(1);
/// Keys in one statement to PostgreSQL.
pub const POSTGRES_KEYS_AT_ONCE: usize = 1024;
/// Timeout of a statement in a look-up, a migration or the upkeep. Other statements use
/// `STORE_TIMEOUT`.
pub const POSTGRES_LONG_WAIT: Duration = Duration::from_hours(1);

/// Operations waiting for the store's writer. This also limits the operations that share one fsync.
pub const WRITE_QUEUE: usize = 2 * CALLS_IN_FLIGHT;
/// The maximum time that a batch waits for more calls to join, in addition to one scheduler turn of
/// its worker.
pub const FSYNC_GATHERING: Duration = Duration::from_millis(1);
/// Timeout of the wait for an fsync. After a timeout the call is refused, and the relay is not
/// ready until an fsync succeeds.
pub const STORE_TIMEOUT: Duration = Duration::from_secs(5);
/// A worker reads the store on its own thread while the mean read time is at most this value.
pub const SHORT_READ_MICROS: u32 = 100;
/// Memory for the cache of decrypted consents.
pub const CACHED_CONSENT_BYTES: u64 = 16 << 20;
/// Cached tokens, whose signatures are not verified again.
pub const CACHED_TOKENS: usize = 16_384;
/// The smallest step of the wall clock that is logged.
pub const CLOCK_STEP: Duration = Duration::from_secs(5);
/// Log lines waiting for a slow reader. Further lines are dropped and counted.
pub const LOG_QUEUE_LINES: usize = 8192;
/// Log lines about unknown callers. Further events are only counted.
pub const UNKNOWN_CALLER_LINES_A_MINUTE: u32 = 30;
