//! Distinguishes an idle connection from a connection that is slow to send its headers.
//!
//! hyper has a single timer for both cases, and no timer for HTTP/2. So the relay has its own
//! timers.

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
}

/// Which of a connection's timeouts expired.
#[derive(PartialEq, Eq)]
pub enum Overdue {
    Headers,
    Idle,
}

/// A stream that starts the header timeout when bytes arrive.
pub struct Watched<S> {
    pub stream: S,
    pub activity: Arc<Activity>,
}

impl Activity {
    pub fn new() -> Self {
        Self(
            State { calls: 0, any_call_yet: false, expects_headers: true, since: Instant::now() }
                .into(),
        )
    }

    pub fn call_began(&self) {
        let mut state = self.0.lock();
        state.calls += 1;
        state.any_call_yet = true;
    }

    pub fn call_ended(&self) {
        let mut state = self.0.lock();
        state.calls -= 1;
        state.expects_headers = false;
        state.since = Instant::now();
    }

    pub fn any_call_yet(&self) -> bool {
        self.0.lock().any_call_yet
    }

    /// Resolves when no call is in progress and the deadline for the next call has passed.
    pub async fn overdue(&self, headers: Duration, idle: Duration) -> Overdue {
        loop {
            let now = Instant::now();
            // No later event can set a deadline earlier than this time.
            let mut wake = now + headers.min(idle);
            if let State { calls: 0, expects_headers, since, .. } = *self.0.lock() {
                let (limit, kind) = if expects_headers {
                    (headers, Overdue::Headers)
                } else {
                    (idle, Overdue::Idle)
                };
                if since + limit <= now {
                    return kind;
                }
                wake = wake.min(since + limit);
            }
            sleep_until(wake).await;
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
