//! The listeners: TLS, timeouts, limits and draining. This module does not interpret calls.

mod accept;
mod activity;
mod certificate;
mod connection;
mod exchange;
mod forwarded;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod goaway;
mod handshakes;
mod http2;
mod lag;
mod paced;
mod peer;
mod proxy_protocol;
mod request_rules;
mod sockets;
mod trust;
mod verifier;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use prometheus::IntGauge;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use sockets::Sockets;
pub use trust::Trust;
pub use workers::Workers;

use crate::bounds;
use crate::budget::Budget;
use crate::call::Handler;
use crate::config::EdgeConfig;
use crate::telemetry::logging;
use crate::telemetry::metrics::METRICS;

/// The pause after a failed `accept`, so that the loop does not spin when no file descriptor is
/// free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// A group of listeners that stop together.
#[derive(Clone)]
pub struct Edge {
    config: EdgeConfig,
    workers: Workers,
    draining: CancellationToken,
    /// The same state as `draining`. Every reply reads this flag, to avoid the token's lock.
    is_draining: Arc<AtomicBool>,
    /// Closes the connections that are still open after `drain_timeout`.
    closing: CancellationToken,
    /// Every connection, and every call whose connection has closed.
    tasks: TaskTracker,
}

/// Which of the relay's listeners a socket belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    Partner,
    Pages,
    Admin,
    /// The listener for the leased lines that have this `listen` address.
    Leased(SocketAddr),
}

/// What the connections of one listener share.
struct Listener<H> {
    kind: ListenerKind,
    edge: Edge,
    trust: Option<Arc<Trust>>,
    handler: H,
    budget: Arc<Budget>,
    connections: IntGauge,
    handshakes: handshakes::Handshakes,
    forwarded: forwarded::Certificates,
}

impl ListenerKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Partner => "partner",
            Self::Pages => "pages",
            Self::Admin => "admin",
            Self::Leased(_) => "leased",
        }
    }
}

impl Edge {
    pub fn new(config: EdgeConfig, workers: Workers) -> Self {
        let (draining, closing) = (CancellationToken::new(), CancellationToken::new());
        Self {
            config,
            workers,
            draining,
            is_draining: Arc::default(),
            closing,
            tasks: TaskTracker::new(),
        }
    }

    /// Serves `socket` until the edge drains. Uses TLS if there is a `trust`, and plain TCP
    /// otherwise.
    pub fn serve(
        &self,
        kind: ListenerKind,
        socket: TcpListener,
        trust: Option<Arc<Trust>>,
        memory_bytes: usize,
        handler: impl Handler,
    ) {
        let connections = METRICS.connections.with_label_values(&[kind.name()]);
        let listener = Arc::new(Listener {
            kind,
            edge: self.clone(),
            trust,
            handler,
            budget: Budget::new(kind.name(), memory_bytes),
            connections,
            handshakes: handshakes::Handshakes::default(),
            forwarded: forwarded::Certificates::new(),
        });
        self.tasks.spawn(self.draining.clone().run_until_cancelled_owned(listener.accept(socket)));
    }

    /// Stops accepting, and waits for the calls in progress. Returns false if any call or
    /// connection is still open after `drain_timeout`.
    pub async fn drain(&self) -> bool {
        self.is_draining.store(true, Ordering::Relaxed);
        self.draining.cancel();
        self.tasks.close();
        let in_time = timeout(self.config.drain_timeout, self.tasks.wait()).await.is_ok();
        // The remaining calls end as if their callers had disconnected, so each call is still
        // recorded.
        self.closing.cancel();
        timeout(bounds::STORE_TIMEOUT, self.tasks.wait()).await.ok();
        in_time
    }
}

impl<H: Handler> Listener<H> {
    async fn accept(self: Arc<Self>, socket: TcpListener) {
        let room = Arc::new(Semaphore::new(self.edge.config.max_connections as usize));
        for worker in self.edge.workers.in_turn() {
            let accepted =
                socket.accept().await.and_then(|(tcp, from)| Ok((tcp.into_std()?, from)));
            let (stream, from) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    self.turn_away("accept_failed", None, &error);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let Ok(permit) = Arc::clone(&room).try_acquire_owned() else {
                self.turn_away(
                    "too_many_connections",
                    Some(from),
                    &"the listener has reached `edge.max_connections`",
                );
                continue;
            };
            let listener = Arc::clone(&self);
            let serving = async move {
                listener.connections.inc();
                connection::serve(&listener, stream, from).await;
                listener.connections.dec();
                drop(permit);
            };
            self.edge.tasks.spawn_on(serving, worker);
        }
    }

    /// Counts a connection that was closed outside any call. Unknown callers can cause many of
    /// these, so the log lines are rate-limited.
    fn turn_away(&self, reason: &str, from: Option<SocketAddr>, cause: &dyn std::fmt::Display) {
        METRICS.unidentified.with_label_values(&[self.kind.name(), reason]).inc();
        if logging::may_log_unknown_caller() {
            let from = from.map(tracing::field::display);
            tracing::warn!(listener = self.kind.name(), from, reason, %cause, "connection refused");
        }
    }
}
