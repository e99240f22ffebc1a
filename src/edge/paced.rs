//! Limits how much an HTTP/2 connection reads before its calls get a turn.
//!
//! h2 decodes every frame that it can read before it hands over the first request, and a compressed
//! head can be a hundred times larger once it is decoded. The memory budget sees only the requests
//! that were handed over.
//!
//! h2 also keeps a stream that was reset until it can write again. So nothing is read from a caller
//! that does not read its replies.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::bounds;

pub(super) struct Paced<'a, S> {
    stream: S,
    /// Bytes read in this turn. The connection sets it to zero once h2 has handed over every request.
    taken: &'a AtomicUsize,
    is_write_blocked: bool,
}

impl<'a, S> Paced<'a, S> {
    pub(super) fn new(stream: S, taken: &'a AtomicUsize) -> Self {
        Self { stream, taken, is_write_blocked: false }
    }

    fn note_write<T>(&mut self, written: Poll<T>, context: &Context<'_>) -> Poll<T> {
        // A read that was refused has no waker of its own.
        if std::mem::replace(&mut self.is_write_blocked, written.is_pending()) && written.is_ready()
        {
            context.waker().wake_by_ref();
        }
        written
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Paced<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_write_blocked {
            return Poll::Pending;
        }
        if self.taken.load(Ordering::Relaxed) >= bounds::HTTP2_TURN_BYTES {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.taken.fetch_add(buffer.filled().len() - before, Ordering::Relaxed);
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Paced<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note_write(written, context)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note_write(written, context)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(context);
        self.note_write(flushed, context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn nothing_is_read_after_a_full_turn_or_while_a_write_is_blocked() {
        let ((ours, mut theirs), taken) = (tokio::io::duplex(8), AtomicUsize::new(0));
        let mut paced = Paced::new(ours, &taken);
        theirs.write_all(b"ab").await.unwrap();
        assert!(paced.write_all(&[0; 9]).now_or_never().is_none());
        assert!(paced.read_u8().now_or_never().is_none());
        theirs.read_exact(&mut [0; 8]).await.unwrap();
        paced.write_all(&[0]).await.unwrap();
        taken.store(bounds::HTTP2_TURN_BYTES - 1, Ordering::Relaxed);
        assert_eq!(paced.read_u8().await.unwrap(), b'a');
        assert!((0..3).all(|_| paced.read_u8().now_or_never().is_none()));
        taken.store(0, Ordering::Relaxed);
        assert_eq!(paced.read_u8().await.unwrap(), b'b');
    }
}
