//! One connection, from its handshake to its close, and the calls on it.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, Request, Response, Version};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use jiff::Timestamp;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::accept::{NotAdmitted, Stream};
use super::activity::{Activity, Overdue, Watched};
use super::peer::PeerAuth;
use super::{Listener, lag};
use crate::bounds;
use crate::call::body::{self, BodyFault};
use crate::call::{self, Call, Handler, HangUp};

/// How long an idle connection has to close gracefully.
const FAREWELL: Duration = Duration::from_secs(1);

struct Connection<H> {
    listener: Arc<Listener<H>>,
    from: SocketAddr,
    auth: PeerAuth,
    activity: Arc<Activity>,
    /// An HTTP/2 call can outlive its connection's task, and the drain must also wait for that
    /// call.
    _tracked: TaskTrackerToken,
}

/// A call in progress. hyper drops this value when the caller disconnects. The call then finishes
/// in a task of its own.
struct Answering<H> {
    work: Option<BoxFuture<'static, call::Response>>,
    hang_up: HangUp,
    connection: Arc<Connection<H>>,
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
    let connection = Arc::new(Connection {
        listener: Arc::clone(listener),
        from,
        auth,
        activity: Arc::new(Activity::new()),
        _tracked: listener.edge.tasks.token(),
    });
    match stream {
        Stream::Plain(stream) => Box::pin(connection.http1(stream)).await,
        Stream::Tls(stream) if stream.get_ref().1.alpn_protocol() == Some(b"h2") => {
            Box::pin(connection.http2(stream)).await;
        }
        Stream::Tls(stream) => Box::pin(connection.http1(stream)).await,
    }
}

impl<H: Handler> Connection<H> {
    async fn http1(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let stream = Watched { stream, activity: Arc::clone(&self.activity) };
        let http = http1::Builder::new()
            .header_read_timeout(None)
            .half_close(false)
            .max_header_size(self.listener.edge.config.max_header_bytes as usize)
            .serve_connection(TokioIo::new(stream), service_fn(|request| self.answer(request)));
        // HTTP/1.1 can announce a close only in a reply. Closing at once could lose a request that
        // the caller has just sent.
        let linger = self.listener.edge.config.drain_linger;
        self.run(pin!(http), linger, http1::Connection::graceful_shutdown).await;
    }

    async fn http2(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let http = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_concurrent_streams(bounds::HTTP2_STREAMS)
            .max_pending_accept_reset_streams(bounds::HTTP2_CANCELLED_STREAMS)
            .max_header_list_size(self.listener.edge.config.max_header_bytes)
            .serve_connection(TokioIo::new(stream), service_fn(|request| self.answer(request)));
        self.run(pin!(http), Duration::ZERO, http2::Connection::graceful_shutdown).await;
    }

    /// Drives `http` until it ends, a deadline passes, or the listener has drained.
    async fn run<C>(
        self: &Arc<Self>,
        mut http: Pin<&mut C>,
        linger: Duration,
        take_leave: impl FnOnce(Pin<&mut C>),
    ) where
        C: Future<Output = hyper::Result<()>>,
    {
        let edge = &self.listener.edge;
        // A separate task, so that the timers are not polled at every step of every call.
        let leaving = AbortOnDropHandle::new(tokio::spawn(Arc::clone(self).until_leaving(linger)));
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
            self.activity.overdue(patience, patience).await
        };
        tokio::select! {
            _ = http => {}
            _ = quiet => {}
            () = edge.closing.cancelled() => {}
        }
    }

    /// Waits for a timeout or the drain. Returns how long the caller may then stay silent, or
    /// `None` to close at once.
    async fn until_leaving(self: Arc<Self>, linger: Duration) -> Option<Duration> {
        let edge = &self.listener.edge;
        let drained = async {
            edge.draining.cancelled().await;
            sleep(linger).await;
        };
        tokio::select! {
            biased;
            overdue = self.activity.overdue(edge.config.header_timeout, edge.config.idle_timeout) => {
                if overdue == Overdue::Headers {
                    let cause = "the request headers did not arrive within `edge.header_timeout`";
                    self.listener.turn_away("headers_late", Some(self.from), &cause);
                    return None;
                }
                Some(FAREWELL)
            }
            () = drained => {
                Some(if self.activity.any_call_yet() { edge.config.header_timeout } else { FAREWELL })
            }
        }
    }

    fn answer(self: &Arc<Self>, request: Request<Incoming>) -> Answering<H> {
        self.activity.call_began();
        let hang_up = HangUp::default();
        // `Box::pin` would build the 4 KB future on the stack, and then copy it.
        let work = Box::write(Box::new_uninit(), Arc::clone(self).call(request, hang_up.clone()));
        let work = Box::into_pin(work);
        Answering { work: Some(work), hang_up, connection: Arc::clone(self) }
    }

    async fn call(self: Arc<Self>, request: Request<Incoming>, hang_up: HangUp) -> call::Response {
        let (now, started) = (Timestamp::now(), Instant::now());
        let config = &self.listener.edge.config;
        let (head, mut incoming) = request.into_parts();
        // A caller that sent `Expect` has sent no body yet. Reading would send `100 Continue`.
        let waits = incoming.size_hint().lower() > config.max_body_bytes as u64
            && head.headers.contains_key(EXPECT);
        let body = timeout(config.body_timeout, body::read(&mut incoming, config.max_body_bytes));
        let body = body.await.unwrap_or(Err(BodyFault::Late));
        if body == Err(BodyFault::TooLarge) && !waits {
            Box::pin(timeout(config.body_timeout, body::discard(&mut incoming))).await.ok();
        }
        drop(incoming);
        let peer = self.listener.peer(&self.auth, self.from.ip(), &head.headers, now);
        let call = Call { head, body, peer, now, started, lag: lag::of_this_worker(), hang_up };
        let mut response = self.listener.handler.handle(&call).await;
        let is_draining = self.listener.edge.is_draining.load(Ordering::Relaxed);
        if is_draining && call.head.version < Version::HTTP_2 {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

impl<H> Future for Answering<H> {
    type Output = Result<Response<Full<Bytes>>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let work = self.work.as_mut().expect("a future is not polled after its end");
        let response = ready!(work.as_mut().poll(context));
        self.work = None;
        Poll::Ready(Ok(response.map(Full::new)))
    }
}

impl<H> Drop for Answering<H> {
    fn drop(&mut self) {
        self.connection.activity.call_ended();
        if let Some(work) = self.work.take() {
            self.hang_up.set();
            self.connection.listener.edge.tasks.spawn(work);
        }
    }
}
