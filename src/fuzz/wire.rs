//! A fake connection that delivers the given bytes in small pieces.

use std::fmt::Debug;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct Wire {
    bytes: Vec<u8>,
    pub taken: usize,
    step: usize,
    /// Nothing arrives until something has been written.
    is_waiting: bool,
}

impl Wire {
    pub fn answering(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec(), taken: 0, step: usize::MAX, is_waiting: true }
    }
}

/// The result of `read` on `bytes`. Asserts that the result is the same for several ways of
/// splitting the bytes.
pub fn read_split<T: PartialEq + Debug>(
    bytes: &[u8],
    read: impl Copy + AsyncFn(&mut Wire) -> T,
) -> T {
    let outcome = |step| {
        let mut wire = Wire { step, is_waiting: false, ..Wire::answering(bytes) };
        read(&mut wire).now_or_never().expect("it waits for nothing but the connection")
    };
    let whole = outcome(usize::MAX);
    for step in [1 + bytes.len() / 200, 7 + bytes.len() / 3] {
        assert_eq!(outcome(step), whole, "in pieces of {step} bytes");
    }
    whole
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_waiting {
            return Poll::Pending;
        }
        let rest = &self.bytes[self.taken..];
        let length = self.step.min(buffer.remaining()).min(rest.len());
        buffer.put_slice(&rest[..length]);
        self.taken += length;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_waiting = false;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
