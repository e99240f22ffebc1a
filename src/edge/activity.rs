//! What a connection is waiting for: a call's end, the next request, its headers, or a reader.
//!
//! hyper has a single timer for the next request and its headers, no timer for a reply that is not
//! read, and h2 has no timer at all. So the relay has its own timers.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep_until};

pub struct Activity(Mutex<State>);

struct State {
    calls: u32,
    any_call_yet: bool,
    /// True if a request is expected or has started. False in the pause between requests.
    expects_headers: bool,
    since: Instant,
    newest_call: Instant,
    /// When each reply that is not yet written was ready, the oldest first.
    unsent: VecDeque<Instant>,
    needs_pause: bool,
}

/// Which of a connection's timeouts expired.
#[derive(PartialEq, Eq)]
pub enum Overdue {
    Headers,
    Idle,
    Reply,
}

/// What a drain needs to know about a connection's calls.
pub struct Calls {
    /// When the newest call began.
    pub newest: Instant,
    /// `None` while a call is in progress, or a reply is not yet written.
    pub none_since: Option<Instant>,
    /// Whether the caller would fail its calls on GOAWAY.
    pub needs_pause: bool,
}

/// A reply that is not yet written, until this value is dropped.
pub struct Unsent {
    activity: Arc<Activity>,
    since: Instant,
}

/// A stream that starts the header timeout when bytes arrive.
pub struct Watched<S> {
    pub stream: S,
    pub activity: Arc<Activity>,
}

impl Activity {
    pub fn new() -> Self {
        let now = Instant::now();
        Self(Mutex::new(State {
            calls: 0,
            any_call_yet: false,
            expects_headers: true,
            since: now,
            newest_call: now,
            unsent: VecDeque::new(),
            needs_pause: false,
        }))
    }

    pub fn call_began(&self) {
        let mut state = self.0.lock();
        state.calls += 1;
        state.any_call_yet = true;
        state.newest_call = Instant::now();
    }

    pub fn call_ended(&self) {
        let mut state = self.0.lock();
        state.calls -= 1;
        state.expects_headers = false;
        state.since = Instant::now();
    }

    pub fn reply_began(self: &Arc<Self>) -> Unsent {
        let since = Instant::now();
        self.0.lock().unsent.push_back(since);
        Unsent { activity: Arc::clone(self), since }
    }

    pub fn note_need_of_pause(&self) {
        self.0.lock().needs_pause = true;
    }

    pub fn any_call_yet(&self) -> bool {
        self.0.lock().any_call_yet
    }

    /// The calls that are in progress, or whose replies are not yet written.
    pub fn open_calls(&self) -> usize {
        let state = self.0.lock();
        state.calls as usize + state.unsent.len()
    }

    pub fn calls(&self) -> Calls {
        let state = self.0.lock();
        let none_since = (state.calls == 0 && state.unsent.is_empty()).then_some(state.since);
        Calls { newest: state.newest_call, none_since, needs_pause: state.needs_pause }
    }

    /// Resolves when a reply has been unread for the `idle` time, or when no call is in progress and
    /// the deadline for the next call has passed. `idle` is read again at least once in every
    /// `headers` time.
    pub async fn overdue(&self, headers: Duration, idle: impl Fn() -> Duration) -> Overdue {
        loop {
            let (now, idle) = (Instant::now(), idle());
            // No later event can set a deadline earlier than this time.
            let mut wake = now + headers.min(idle);
            if let Some((deadline, kind)) = self.deadline(headers, idle) {
                if deadline <= now {
                    return kind;
                }
                wake = wake.min(deadline);
            }
            sleep_until(wake).await;
        }
    }

    fn deadline(&self, headers: Duration, idle: Duration) -> Option<(Instant, Overdue)> {
        let state = self.0.lock();
        match state.unsent.front() {
            // Further calls on the connection do not extend the time of an unread reply.
            Some(oldest) => Some((*oldest + idle, Overdue::Reply)),
            None if state.calls > 0 => None,
            None if state.expects_headers => Some((state.since + headers, Overdue::Headers)),
            None => Some((state.since + idle, Overdue::Idle)),
        }
    }

    fn bytes_arrived(&self) {
        let mut state = self.0.lock();
        if state.calls == 0 && !state.expects_headers {
            state.expects_headers = true;
            state.since = Instant::now();
        }
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        let mut state = self.activity.0.lock();
        if let Some(position) = state.unsent.iter().position(|since| *since == self.since) {
            state.unsent.remove(position);
        }
        state.since = Instant::now();
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() {
            self.activity.bytes_arrived();
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
