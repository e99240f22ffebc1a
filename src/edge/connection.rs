//! One connection, from its handshake to its close.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::Request;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::accept::{NotAdmitted, Stream};
use super::activity::{Activity, Overdue, Watched};
use super::handshakes::source_of;
use super::peer::PeerAuth;
use super::{Listener, goaway, http2};
use crate::bounds;
use crate::budget::{Account, Holder, Purpose};
use crate::call::Handler;

/// How long an idle connection has to close gracefully.
const FAREWELL: Duration = Duration::from_secs(1);
/// hyper refuses a smaller read buffer.
const SMALLEST_BUFFER: usize = 8192;

pub(super) struct Connection<H> {
    pub listener: Arc<Listener<H>>,
    pub from: SocketAddr,
    pub auth: PeerAuth,
    pub activity: Arc<Activity>,
    pub account: Arc<Account>,
    /// An HTTP/2 call can outlive its connection's task, and the drain must also wait for that
    /// call.
    _tracked: TaskTrackerToken,
}

#[derive(Clone, Copy)]
pub(super) enum Protocol {
    Http1,
    Http2,
}

pub(super) async fn serve<H: Handler>(
    listener: &Arc<Listener<H>>,
    stream: std::net::TcpStream,
    mut from: SocketAddr,
) {
    from.set_ip(from.ip().to_canonical());
    // Nagle's algorithm and delayed ACKs together would add 40 ms to small replies.
    let stream = match stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) {
        Ok(stream) => stream,
        Err(error) => return listener.turn_away("accept_failed", Some(from), &error),
    };
    let admitted =
        timeout(listener.edge.config.handshake_timeout, listener.admit(stream, &mut from));
    let admitted = Box::pin(admitted).await;
    let (stream, auth) = match admitted {
        Ok(Ok(admitted)) => admitted,
        Ok(Err(NotAdmitted::Probe)) => return,
        Ok(Err(NotAdmitted::Refused { reason, cause })) => {
            return listener.turn_away(reason, Some(from), &cause);
        }
        Err(late) => return listener.turn_away("handshake_late", Some(from), &late),
    };
    let is_http2 =
        matches!(&stream, Stream::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(b"h2"));
    let account = listener.budget.account(match &auth {
        PeerAuth::Certificate(_) => listener.holder(&listener.peer(
            &auth,
            from.ip(),
            &http::HeaderMap::new(),
            jiff::Timestamp::now(),
        )),
        _ => Holder::Address(source_of(from.ip())),
    });
    let bytes = if is_http2 { bounds::HTTP2_CONNECTION_BYTES } else { bounds::CONNECTION_BYTES };
    let charge = match account.charge(bytes, Purpose::Call) {
        Ok(charge) => charge,
        Err(error) => return listener.turn_away("no_memory", Some(from), &error),
    };
    let connection = Arc::new(Connection {
        listener: Arc::clone(listener),
        from,
        auth,
        activity: Arc::new(Activity::new()),
        account,
        _tracked: listener.edge.tasks.token(),
    });
    match stream {
        Stream::Plain(stream) => Box::pin(connection.http1(stream)).await,
        Stream::Tls(stream) if is_http2 => Box::pin(http2::serve(connection, stream, charge)).await,
        Stream::Tls(stream) => Box::pin(connection.http1(stream)).await,
    }
}

impl<H: Handler> Connection<H> {
    async fn http1(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let stream = Watched { stream, activity: Arc::clone(&self.activity) };
        // HTTP/1.1 has one call at a time, so the connection's own charge covers a refusal.
        let answer = |request: Request<Incoming>| {
            let (head, body) = request.into_parts();
            let answering = self.answer(self.arrive(head), body);
            answering.map(|response| Ok::<_, Infallible>(response.map(Full::new)))
        };
        let head_bytes = self.listener.edge.config.max_header_bytes as usize;
        let http = http1::Builder::new()
            .header_read_timeout(None)
            .half_close(false)
            .max_header_size(head_bytes)
            // By default the read buffer grows to 400 KB, and a reply may be copied. The memory
            // budget would see neither.
            .max_buf_size(head_bytes.max(SMALLEST_BUFFER))
            .writev(true)
            .serve_connection(TokioIo::new(stream), service_fn(answer));
        self.run(pin!(http), Protocol::Http1, http1::Connection::graceful_shutdown).await;
    }

    /// Drives `http` until it ends, a deadline passes, or the listener has drained.
    pub(super) async fn run<C>(
        self: &Arc<Self>,
        mut http: Pin<&mut C>,
        protocol: Protocol,
        take_leave: impl FnOnce(Pin<&mut C>),
    ) where
        C: Future<Output = hyper::Result<()>>,
    {
        let edge = &self.listener.edge;
        // A separate task, so that the timers are not polled at every step of every call.
        let leaving =
            AbortOnDropHandle::new(tokio::spawn(Arc::clone(self).until_leaving(protocol)));
        let patience = tokio::select! {
            biased;
            ended = &mut http => {
                // hyper has already answered this request, so no handler will count it.
                if let Some(error) = ended.err().filter(hyper::Error::is_parse) {
                    self.listener.turn_away("not_http", Some(self.from), &error);
                }
                return;
            }
            patience = leaving => patience,
        };
        let Ok(Some(patience)) = patience else { return };
        take_leave(http.as_mut());
        let quiet = async {
            sleep(FAREWELL).await;
            self.activity.overdue(patience, || patience).await
        };
        tokio::select! {
            _ = http => {}
            _ = quiet => {}
            () = edge.closing.cancelled() => {}
        }
    }

    /// Waits for a timeout or the drain. Returns how long the caller may then stay silent, or
    /// `None` to close at once.
    async fn until_leaving(self: Arc<Self>, protocol: Protocol) -> Option<Duration> {
        let (edge, config) = (&self.listener.edge, &self.listener.edge.config);
        let drained = async {
            edge.draining.cancelled().await;
            match protocol {
                // HTTP/1.1 can announce a close only in a reply. Closing at once could lose a
                // request that the caller has just sent.
                Protocol::Http1 => sleep(config.drain_linger).await,
                Protocol::Http2 => goaway::until_safe(&self.activity, config).await,
            }
        };
        // While memory is scarce, idle connections and slow readers make room sooner.
        let idle = || {
            if self.listener.budget.is_scarce() {
                config.idle_timeout.min(config.header_timeout)
            } else {
                config.idle_timeout
            }
        };
        let overdue = tokio::select! {
            biased;
            overdue = self.activity.overdue(config.header_timeout, idle) => overdue,
            () = edge.closing.cancelled() => return None,
            () = drained => {
                return Some(if self.activity.any_call_yet() { config.header_timeout } else { FAREWELL });
            }
        };
        let (reason, cause) = match overdue {
            Overdue::Idle => return Some(FAREWELL),
            Overdue::Headers => {
                ("headers_late", "the request headers did not arrive within `edge.header_timeout`")
            }
            Overdue::Reply => ("reply_unread", "the caller did not read a reply in time"),
        };
        self.listener.turn_away(reason, Some(self.from), &cause);
        None
    }
}
