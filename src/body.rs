//! Reads an HTTP body whole, within a limit.

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyFault {
    #[error("the body is too large")]
    TooLarge,
    #[error("the body was cut short")]
    Broken,
    #[error("the body did not arrive in time")]
    Late,
}

pub async fn read(mut body: Incoming, max_bytes: usize) -> Result<Bytes, BodyFault> {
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
