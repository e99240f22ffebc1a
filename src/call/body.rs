//! Reads a whole HTTP body, up to a size limit and within the memory budget.

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::timeout;

use crate::bounds;
use crate::budget::Charge;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyFault {
    #[error("the body is too large")]
    TooLarge,
    #[error("the body was cut short")]
    Broken,
    #[error("the body did not arrive in time")]
    Late,
    #[error("the call or its body does not fit the memory budget")]
    NoMemory,
}

pub async fn read(
    mut body: impl Body<Data = Bytes> + Unpin,
    max_bytes: usize,
) -> Result<Bytes, BodyFault> {
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > max_bytes {
        return Err(BodyFault::TooLarge);
    }
    // The whole length is charged at once, so that no body is refused when it is half read.
    let mut charge = Charge::default();
    charge.grow_to(announced).map_err(|_| BodyFault::NoMemory)?;
    // Each chunk is copied, because a chunk keeps its connection's whole read buffer alive.
    let mut whole = Vec::with_capacity(announced);
    while let Some(frame) = body.frame().await {
        let Ok(chunk) = frame.map_err(|_| BodyFault::Broken)?.into_data() else { continue };
        let length = whole.len() + chunk.len();
        if length > max_bytes {
            return Err(BodyFault::TooLarge);
        }
        if length > whole.capacity() {
            let capacity = length.next_power_of_two().min(max_bytes);
            charge.grow_to(capacity).map_err(|_| BodyFault::NoMemory)?;
            whole.reserve_exact(capacity - whole.len());
        }
        whole.extend_from_slice(&chunk);
    }
    Ok(charge.attach(whole.into()))
}

/// Reads and discards the rest of a body that is refused. Closing a socket with unread bytes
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
