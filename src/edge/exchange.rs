//! One call on a connection of either HTTP version: its charge, its body, its handler and its reply.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::{Buf, Bytes};
use futures_util::future::BoxFuture;
use http::header::{CONNECTION, CONTENT_LENGTH};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, Version};
use hyper::body::Body;
use jiff::Timestamp;
use tokio::time::timeout;

use super::activity::Unsent;
use super::connection::Connection;
use super::peer::PeerAuth;
use super::{lag, request_rules};
use crate::bounds;
use crate::budget::{Account, Charge, Purpose};
use crate::call::body::{self, BodyFault};
use crate::call::{self, Call, Handler, HangUp, Peer, Proof};

/// A request whose head has arrived.
pub(super) struct Arrival {
    pub head: Parts,
    peer: Peer,
    now: Timestamp,
    account: Arc<Account>,
    /// `None` if there is not even memory for a refusal.
    charge: Option<Charge>,
    /// False if the call is only to be refused.
    has_memory: bool,
}

/// A call in progress. This value is dropped when the caller disconnects. The call then finishes in
/// a task of its own.
pub(super) struct Answering<H> {
    work: Option<BoxFuture<'static, (call::Response, Option<Charge>)>>,
    hang_up: HangUp,
    connection: Arc<Connection<H>>,
}

/// A reply's body. hyper and h2 drop this value when they have written the last byte.
pub(super) struct Outgoing {
    bytes: Bytes,
    _charge: Option<Charge>,
    _unsent: Unsent,
}

impl Arrival {
    pub(super) fn can_be_answered(&self) -> bool {
        self.charge.is_some()
    }
}

impl<H: Handler> Connection<H> {
    pub(super) fn arrive(&self, head: Parts) -> Arrival {
        let now = Timestamp::now();
        let peer = self.listener.peer(&self.auth, self.from.ip(), &head.headers, now);
        let account = match (&self.auth, &peer.proof) {
            // An accelerator's connection carries the calls of many callers.
            (PeerAuth::Accelerator(_), Proof::Certificate(_)) => {
                self.listener.budget.account(self.listener.holder(&peer))
            }
            _ => Arc::clone(&self.account),
        };
        let bytes = bounds::CALL_BYTES + size_of_head(&head);
        let charge = account.charge(bytes, Purpose::Call);
        let has_memory = charge.is_ok();
        let charge = charge.or_else(|_| account.charge(bytes, Purpose::Refusal)).ok();
        Arrival { head, peer, now, account, charge, has_memory }
    }

    pub(super) fn answer(
        self: &Arc<Self>,
        arrival: Arrival,
        body: impl Body<Data = Bytes, Error: Send> + Send + Unpin + 'static,
    ) -> Answering<H> {
        self.activity.call_began();
        let (hang_up, account) = (HangUp::default(), Arc::clone(&arrival.account));
        // `Box::pin` would build the 4 KB future on the stack, and then copy it.
        let work = Box::write(
            Box::new_uninit(),
            account.pays_for(Arc::clone(self).call(arrival, body, hang_up.clone())),
        );
        Answering { work: Some(Box::into_pin(work)), hang_up, connection: Arc::clone(self) }
    }

    async fn call(
        self: Arc<Self>,
        arrival: Arrival,
        mut incoming: impl Body<Data = Bytes> + Unpin,
        hang_up: HangUp,
    ) -> (call::Response, Option<Charge>) {
        let Arrival { head, peer, now, charge, has_memory, .. } = arrival;
        let (config, started) = (&self.listener.edge.config, Instant::now());
        let is_http1 = head.version < Version::HTTP_2;
        // A caller that sent `Expect` has sent no body yet. Reading would send `100 Continue`.
        let waits = is_http1
            && incoming.size_hint().lower() > config.max_body_bytes as u64
            && request_rules::expects_continue(&head);
        let body = if has_memory {
            let reading = body::read(&mut incoming, config.max_body_bytes);
            timeout(config.body_timeout, reading).await.unwrap_or(Err(BodyFault::Late))
        } else {
            Err(BodyFault::NoMemory)
        };
        if matches!(body, Err(BodyFault::TooLarge | BodyFault::NoMemory)) && !waits {
            Box::pin(timeout(config.body_timeout, body::discard(&mut incoming))).await.ok();
        }
        drop(incoming);

        let call = Call { head, body, peer, now, started, lag: lag::of_this_worker(), hang_up };
        // An HTTP/2 request that breaks a rule has been reset, and never comes here.
        let broken_rule = if is_http1 { request_rules::broken_rule(&call.head) } else { None };
        let mut response = if let Some(rule) = broken_rule {
            self.listener.turn_away("not_http", Some(self.from), &rule);
            call::text(StatusCode::BAD_REQUEST, format!("{rule}\n"))
        } else {
            self.listener.handler.handle(&call).await
        };
        let is_draining = self.listener.edge.is_draining.load(Ordering::Relaxed);
        if is_http1 && (is_draining || broken_rule.is_some()) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if call.head.method == Method::HEAD {
            remove_body(&mut response);
        }
        (response, charge)
    }
}

/// RFC 9110, sections 8.6 and 9.3.2. `Content-Length` must be the length that GET would get. A
/// refusal of HEAD says nothing about that length.
fn remove_body(response: &mut call::Response) {
    let body = std::mem::take(response.body_mut());
    if response.status().is_success() {
        response.headers_mut().insert(CONTENT_LENGTH, body.len().into());
    }
}

fn size_of_head(head: &Parts) -> usize {
    let target = head.uri.path_and_query().map(|target| target.as_str().len());
    let headers = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
    target.unwrap_or(0) + headers.sum::<usize>() + head.headers.len() * bounds::HEADER_ENTRY_BYTES
}

impl<H> Future for Answering<H> {
    type Output = Response<Outgoing>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let work = self.work.as_mut().expect("a future is not polled after its end");
        let (response, charge) = ready!(work.as_mut().poll(context));
        self.work = None;
        let unsent = self.connection.activity.reply_began();
        Poll::Ready(response.map(|bytes| Outgoing { bytes, _charge: charge, _unsent: unsent }))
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

impl Buf for Outgoing {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}
