//! Reads a whole HTTP body, up to a size limit.

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::timeout;

use crate::bounds;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyFault {
    #[error("the body is too large")]
    TooLarge,
    #[error("the body was cut short")]
    Broken,
    #[error("the body did not arrive in time")]
    Late,
}

pub async fn read(
    mut body: impl Body<Data = Bytes> + Unpin,
    max_bytes: usize,
) -> Result<Bytes, BodyFault> {
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > max_bytes {
        return Err(BodyFault::TooLarge);
    }
    let mut whole = BytesMut::new();
    while let Some(frame) = body.frame().await {
        let Ok(chunk) = frame.map_err(|_| BodyFault::Broken)?.into_data() else { continue };
        if whole.len() + chunk.len() > max_bytes {
            return Err(BodyFault::TooLarge);
        }
        if whole.is_empty() {
            if body.is_end_stream() {
                return Ok(chunk);
            }
            whole.reserve(announced);
        }
        whole.extend_from_slice(&chunk);
    }
    Ok(whole.freeze())
}

/// Reads and discards the rest of a body that is too large. Closing a socket with unread bytes
/// resets the connection, and the caller would see the reset in place of the refusal.
pub async fn discard(mut body: impl Body<Data = Bytes> + Unpin) {
    let mut left = bounds::DISCARDED_BODY_BYTES;
    while left > 0 {
        let Ok(Some(Ok(frame))) = timeout(bounds::DISCARD_PAUSE, body.frame()).await else {
            return;
        };
        left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
    }
}
