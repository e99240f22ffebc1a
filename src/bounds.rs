//! The limits that no setting changes. docs/reference/limits.md lists them beside the configurable ones.

use std::time::Duration;

/// A file that an operator hands the relay. CRLs are the largest.
pub const FILE_BYTES: u64 = 64 << 20;

/// Calls between their arrival and their history record. More get 503 at once.
pub const CALLS_IN_FLIGHT: usize = 16_384;
/// A worker that is behind refuses one data call in so many. A refusal needs half the socket calls of
/// an answer, so one that refused all the excess would have little time left to answer any.
pub const SHED_ONE_IN: u32 = 8;
/// Streams open at once on one HTTP/2 connection.
pub const HTTP2_STREAMS: u32 = 256;
/// Streams that a caller may cancel before the relay has seen them. Honest callers cancel in bursts.
pub const HTTP2_CANCELLED_STREAMS: usize = 4096;
/// What is read and thrown away of a body that is too large, so that its sender gets to the refusal.
pub const DISCARDED_BODY_BYTES: usize = 16 << 20;
/// A pause in such a body, after which the refusal is sent anyway.
pub const DISCARD_PAUSE: Duration = Duration::from_secs(2);
/// A PROXY header, with its extensions.
pub const PROXY_HEADER_BYTES: usize = 4096;
/// Certificates from TLS accelerators whose verdict is remembered.
pub const FORWARDED_CERTIFICATES: usize = 1024;
/// A token, as the standard has it.
pub const TOKEN_BYTES: usize = 1500;
/// Parameters or JSON members in one request.
pub const REQUEST_FIELDS: usize = 64;
/// Rows that a recipient may ask for in one page.
pub const PAGE_ROWS: u16 = 500;

/// The longest that `tokens.refresh_grace` may be.
pub const REFRESH_GRACE: Duration = Duration::from_mins(5);
/// A provider's ID token.
pub const ID_TOKEN_BYTES: usize = 3000;

/// Time for a subject to log in and decide.
pub const LOGIN_LIFETIME: Duration = Duration::from_mins(15);
/// Assets in one consent, and on one consent page.
pub const CONSENT_ASSETS: usize = 2000;
/// Third-party consents that are kept with one consent.
pub const THIRD_PARTY_CONSENTS: usize = 200;
/// The wait of a form that is sent again, for the outcome of its first sending.
pub const CONVERSION_WAIT: Duration = Duration::from_secs(30);
/// Pages of one list API that the consent page reads.
pub const ASSET_LIST_PAGES: usize = 100;
/// Time for all of them.
pub const ASSET_LIST_TIME: Duration = Duration::from_secs(30);

/// Time to open a connection to another party, TLS included.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A pooled connection that has been idle for longer is not reused.
pub const POOL_IDLE_TIME: Duration = Duration::from_secs(30);
/// Idle connections that each worker keeps to one endpoint.
pub const POOL_IDLE_CONNECTIONS: usize = 512;
/// The status line and headers of another party's reply.
pub const REPLY_HEAD_BYTES: usize = 32 << 10;
/// The headers of such a reply, and its trailers.
pub const REPLY_HEADERS: usize = 100;
/// A reply on the provider link, other than data.
pub const LINK_REPLY_BYTES: usize = 64 << 10;
/// Nesting in a JSON or XML reply that is read through a mapping.
pub const DOCUMENT_DEPTH: usize = 32;
/// Values, elements and attributes in such a reply.
pub const DOCUMENT_NODES: usize = 200_000;
/// Attributes of one XML element.
pub const XML_ATTRIBUTES: usize = 256;
/// A provider's continuation key. Sealed, it must fit the 1000 characters of `next_page`.
pub const PAGE_KEY_BYTES: usize = 400;

/// Nesting in ASN.1. A signed document nests about 12 deep.
pub const ASN1_DEPTH: usize = 32;
/// Members of one structure. `der` sorts every set by insertion, so a wide one would cost quadratic time.
pub const ASN1_MEMBERS: usize = 256;
/// An OCSP response, a UCPID response or a simple CA's reply.
pub const CA_REPLY_BYTES: usize = 64 << 10;
/// A CRL that is fetched by HTTP or LDAP.
pub const CRL_BYTES: usize = 16 << 20;
/// For each joint CA: the HTTP addresses kept connected, and the responders' certificates kept read.
pub const CA_ADDRESSES: usize = 64;
/// For each joint CA: the OCSP answers kept.
pub const CACHED_STATUSES: usize = 16_384;
/// For each joint CA: the CRLs kept. Korean CAs divide theirs into many small parts.
pub const CACHED_CRLS: usize = 256;

/// Commands that run at once on the operator's socket. More wait.
pub const OPERATOR_COMMANDS: usize = 16;
/// One command on that socket.
pub const OPERATOR_REQUEST_BYTES: u64 = 64 << 10;
/// Silence on that socket, after which either side gives up.
pub const OPERATOR_SILENCE: Duration = Duration::from_secs(30);

/// The console's charts: the time between two readings, and the readings kept. That is an hour.
pub const TREND_STEP: Duration = Duration::from_secs(10);
pub const TREND_READINGS: usize = 360;
/// Records that the console shows for one transaction id.
pub const CONSOLE_RECORDS: usize = 50;
/// How long a scrape or the console waits for a disk or the store, before it goes on without.
pub const WATCH_WAIT: Duration = Duration::from_secs(2);
/// One of the calls that `doctor` makes.
pub const DOCTOR_TIMEOUT: Duration = Duration::from_secs(10);

/// A reply from the portal. The whole list of institutions is the largest.
pub const PORTAL_REPLY_BYTES: usize = 16 << 20;
/// Pages of one of the portal's lists, where it gives them in pages.
pub const PORTAL_LIST_PAGES: usize = 1000;
/// A token that the portal calls the relay with.
pub const SUPPORT_TOKEN_LIFETIME: Duration = Duration::from_hours(24);
/// The reason that an operator gives for a block, a revocation or a reseal.
pub const REASON_BYTES: usize = 300;
/// The longest waits after a failure: of a sync, of a destination, and of one letter.
pub const REGISTRY_RETRY_WAIT: Duration = Duration::from_mins(5);
pub const COURIER_RETRY_WAIT: Duration = Duration::from_secs(30);
pub const OUTBOX_RETRY_WAIT: Duration = Duration::from_mins(10);
/// Withdrawal notices under way to one provider.
pub const NOTICES_AT_ONCE: usize = 8;
/// Letters of one destination that are looked through for the due ones, and for the metrics.
pub const OUTBOX_ENTRIES_COUNTED: usize = 10_000;
/// How far back statistics are sent, in catching up or on request: ten years.
pub const STATISTICS_WEEKS: i16 = 522;
/// The pause between countings of the history, and the most records that one step of it takes.
pub const TALLY_INTERVAL: Duration = Duration::from_secs(30);
pub const TALLY_RECORDS: u64 = 200_000;

/// Records on one page of a look-up.
pub const HISTORY_PAGE_RECORDS: usize = 10_000;
/// Faults that one reading of the history reports.
pub const HISTORY_FAULTS: usize = 100;
/// Entries that the sweep looks at in one step, and so the most that it gives the writer at once.
pub const SWEEP_STEP: usize = 256;

/// In a cluster: the pause between a node's heartbeats, its shipments and its reports of rates.
pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// How long a heartbeat lets a node take calls, and run the jobs.
pub const NODE_LEASE: Duration = Duration::from_secs(5);
/// A node that has failed to ship its history for this long takes no more calls.
pub const UNSHIPPED_TIME: Duration = Duration::from_secs(10);
/// Records that a node reads for shipping at once.
pub const SHIPPING_STEP: usize = 32_768;
/// The wait for running nodes to ship, before the history is read without them.
pub const LAG_WAIT: Duration = Duration::from_secs(10);
/// A period's history is whole once every node has shipped up to this long after its end.
pub const LONGEST_CALL: Duration = Duration::from_mins(10);
/// How long a call keeps other nodes off a scheduled transfer's slot.
pub const SLOT_HOLD: Duration = Duration::from_mins(1);
/// Keys in one statement to PostgreSQL.
pub const POSTGRES_KEYS_AT_ONCE: usize = 1024;
/// The wait for a statement of a look-up, a migration or the upkeep. All others get `STORE_TIMEOUT`.
pub const POSTGRES_LONG_WAIT: Duration = Duration::from_hours(1);

/// Operations waiting for the store's writer, and so the most that one sync covers.
pub const WRITE_QUEUE: usize = 2 * CALLS_IN_FLIGHT;
/// The longest that a batch is held back for more calls to join it, beyond one turn of its worker.
pub const SYNC_GATHERING: Duration = Duration::from_millis(1);
/// The wait for a sync. After it the call is refused, and the relay is not ready until one succeeds.
pub const STORE_TIMEOUT: Duration = Duration::from_secs(5);
/// The mean time of a read from the store, up to which a worker does it itself.
pub const SHORT_READ_MICROS: u32 = 100;
/// Memory for consents that are kept decrypted.
pub const CACHED_CONSENT_BYTES: u64 = 16 << 20;
/// Tokens whose signature need not be verified again.
pub const CACHED_TOKENS: usize = 16_384;
/// The smallest step of the wall clock that is logged.
pub const CLOCK_STEP: Duration = Duration::from_secs(5);
/// Log lines waiting for a slow reader. More are dropped and counted.
pub const LOG_QUEUE_LINES: usize = 8192;
/// Log lines about traffic that proved no identity. The rest is only counted.
pub const STRANGER_LINES_A_MINUTE: u32 = 30;
