//! Minimal HTTP/1.1, so that the load generator and the backend use less CPU than any proxy.

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncRead, AsyncReadExt};

/// Reads one message with a `Content-Length` into `buffer`. Returns the offset of the body.
pub async fn read(stream: &mut (impl AsyncRead + Unpin), buffer: &mut Vec<u8>) -> Result<usize> {
    buffer.clear();
    let mut bounds = None;
    loop {
        buffer.reserve(16 << 10);
        ensure!(stream.read_buf(buffer).await? > 0, "the connection closed");
        if bounds.is_none()
            && let Some(end) = memchr::memmem::find(buffer, b"\r\n\r\n")
        {
            let mut headers =
                str::from_utf8(&buffer[..end])?.lines().filter_map(|line| line.split_once(':'));
            let (_, length) = headers
                .find(|(name, _)| name.eq_ignore_ascii_case("content-length"))
                .context("no length")?;
            bounds = Some((end + 4, end + 4 + length.trim().parse::<usize>()?));
        }
        if let Some((body, _)) = bounds.filter(|(_, end)| buffer.len() >= *end) {
            return Ok(body);
        }
    }
}

/// The three digits of a reply's status.
pub fn status(reply: &[u8]) -> &[u8] {
    reply.get(9..12).unwrap_or_default()
}
