//! HTTP/2, on the h2 crate. hyper's server is not used, because it cannot send `100 Continue` on a
//! stream, and it sends a body in reply to HEAD.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, DATE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::{Body, Frame, SizeHint};
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimePrinter;
use tokio::io::{AsyncRead, AsyncWrite};

use super::connection::{Connection, Protocol};
use super::exchange::{Answering, Outgoing};
use super::paced::Paced;
use super::{goaway, request_rules};
use crate::bounds;
use crate::budget::{Charge, NoMemory, Purpose};
use crate::call::Handler;

/// A request's body.
struct Incoming {
    stream: RecvStream,
    /// `Content-Length`. h2 resets a stream whose body has another length.
    announced: Option<u64>,
}

/// What h2's tables for one connection have grown to. The tables never shrink, so their charge lasts
/// as long as the connection.
struct Tables {
    /// The connection's whole charge.
    charge: Charge,
    /// Streams that the relay has reset. h2 keeps each until the caller has taken the reset.
    reset_streams: usize,
    has_had_body: bool,
}

pub(super) async fn serve<H: Handler>(
    connection: Arc<Connection<H>>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    charge: Charge,
) {
    let (is_leaving, taken) = (AtomicBool::new(false), AtomicUsize::new(0));
    let handshake = Builder::new()
        .max_concurrent_streams(bounds::HTTP2_STREAMS)
        .max_pending_accept_reset_streams(bounds::HTTP2_CANCELLED_STREAMS)
        .max_local_error_reset_streams(Some(bounds::HTTP2_BROKEN_STREAMS))
        .max_header_list_size(connection.listener.edge.config.max_header_bytes)
        .initial_window_size(bounds::HTTP2_WINDOW_BYTES)
        .initial_connection_window_size(bounds::HTTP2_WINDOW_BYTES)
        .data_frame_budget(bounds::HTTP2_SMALL_FRAME_BYTES)
        .handshake(Paced::new(stream, &taken));
    let mut tables = Tables { charge, reset_streams: 0, has_had_body: false };
    let http = async {
        // After an error, h2 has already sent GOAWAY if the caller could still receive it.
        let Ok(mut http) = handshake.await else { return Ok(()) };
        let mut accept = |context: &mut Context<'_>| {
            if is_leaving.load(Ordering::Relaxed) {
                is_leaving.store(false, Ordering::Relaxed);
                http.graceful_shutdown();
            }
            let accepted = http.poll_accept(context);
            if accepted.is_pending() {
                taken.store(0, Ordering::Relaxed);
            }
            accepted
        };
        let mut is_first = true;
        while let Some(Ok((request, respond))) = poll_fn(&mut accept).await {
            if std::mem::take(&mut is_first) && goaway::needs_pause(request.headers()) {
                connection.activity.note_need_of_pause();
            }
            tables.has_had_body |= !request.body().is_end_stream();
            if let Err(error) = tables.cover(connection.activity.open_calls() + 1) {
                // Only closing the connection frees the tables.
                connection.listener.turn_away("no_memory", Some(connection.from), &error);
                break;
            }
            if !begin(&connection, request, respond) {
                tables.reset_streams += 1;
            }
        }
        Ok(())
    };
    let take_leave = |_: Pin<&mut _>| is_leaving.store(true, Ordering::Relaxed);
    connection.run(pin!(http), Protocol::Http2, take_leave).await;
}

/// Returns false if the stream is reset.
fn begin<H: Handler>(
    connection: &Arc<Connection<H>>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Outgoing>,
) -> bool {
    let (head, stream) = request.into_parts();
    if let Some(rule) = request_rules::broken_rule(&head) {
        connection.listener.turn_away("not_http", Some(connection.from), &rule);
        respond.send_reset(Reason::PROTOCOL_ERROR);
        return false;
    }
    let arrival = connection.arrive(head);
    if !arrival.can_be_answered() {
        // This error code tells the caller that nothing was done, so that a retry is safe.
        respond.send_reset(Reason::REFUSED_STREAM);
        return false;
    }
    let head = &arrival.head;
    let announced = head.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let (incoming, is_head) = (Incoming { stream, announced }, head.method == Method::HEAD);
    // Even a body that is too large is asked for, and then discarded. A reply before the body's end
    // resets the stream, and some clients report that reset in place of the refusal.
    if request_rules::expects_continue(head) && !incoming.is_end_stream() {
        let mut proceed = Response::new(());
        *proceed.status_mut() = StatusCode::CONTINUE;
        // This fails only if the stream is already reset, which the call then notices.
        respond.send_informational(proceed).ok();
    }
    tokio::spawn(reply(connection.answer(arrival, incoming), respond, is_head));
    true
}

async fn reply<H>(mut answering: Answering<H>, mut respond: SendResponse<Outgoing>, is_head: bool) {
    let answered = poll_fn(|context| match Pin::new(&mut answering).poll(context) {
        Poll::Ready(response) => Poll::Ready(Some(response)),
        Poll::Pending => respond.poll_reset(context).map(|_| None),
    });
    let Some(response) = answered.await else { return };
    let (mut head, body) = response.into_parts();
    head.headers.insert(DATE, date());
    if !is_head {
        head.headers.insert(CONTENT_LENGTH, body.remaining().into());
    }
    // Even an empty body is sent as a frame. The body carries the call's charge, which must last
    // as long as h2 holds the head. Sending fails only if the caller has left.
    if let Ok(mut stream) = respond.send_response(Response::from_parts(head, ()), false) {
        stream.send_data(body, true).ok();
    }
}

/// RFC 9110, section 6.6.1. Each worker formats the date once a second.
fn date() -> HeaderValue {
    thread_local! {
        static LAST: RefCell<Option<(i64, HeaderValue)>> = const { RefCell::new(None) };
    }
    let now = Timestamp::now();
    let format = || {
        let text = DateTimePrinter::new().timestamp_to_rfc9110_string(&now);
        let text = text.expect("the clock's year has four digits");
        (now.as_second(), HeaderValue::try_from(text).expect("a date is printable ASCII"))
    };
    LAST.with_borrow_mut(|last| {
        last.take_if(|(second, _)| *second != now.as_second());
        last.get_or_insert_with(format).1.clone()
    })
}

impl Tables {
    fn cover(&mut self, open_streams: usize) -> Result<(), NoMemory> {
        let streams = open_streams + self.reset_streams.min(bounds::HTTP2_BROKEN_STREAMS);
        let frames = if self.has_had_body { bounds::HTTP2_SMALL_FRAME_BYTES } else { 0 };
        let bytes = bounds::HTTP2_CONNECTION_BYTES + streams * bounds::HTTP2_STREAM_BYTES + frames;
        self.charge.raise_to(bytes, Purpose::Tables)
    }
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(chunk) = ready!(self.stream.poll_data(context)?) else { return Poll::Ready(None) };
        self.stream.flow_control().release_capacity(chunk.len())?;
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.announced.map(SizeHint::with_exact).unwrap_or_default()
    }
}
