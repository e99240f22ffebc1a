//! Fuzz target for reply framing: HTTP/1.1, compared with hyper's client, and a telegram's length
//! prefix.

use std::pin::pin;
use std::sync::LazyLock;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;

use super::{Framing, http1};
use crate::fuzz::wire::{Wire, read_split};
use crate::fuzz::{Target, any_of, choose, choosing};

pub const REPLIES: Target =
    Target { name: "replies", seeds, run: |input| any_of(&[http, framed], input) };

const MOST_BYTES: usize = 1000;

static FRAMINGS: LazyLock<[Framing; 4]> = LazyLock::new(|| {
    let settings = [
        "width = 8",
        "prefix = 'bcd'\nwidth = 2",
        "prefix = 'binary'\nwidth = 8\ncounts_itself = true",
        "prefix = 'binary-little-endian'\nwidth = 1",
    ];
    settings.map(|settings| toml::from_str(settings).expect("it is a framing"))
});

fn seeds() -> Vec<Vec<u8>> {
    let replies = [
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: keep-alive\r\n\r\nab",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1;x\r\na\r\n2\r\nbc\r\n0\r\nt: 1\r\n\r\n",
        "HTTP/1.0 500 \r\n\r\nto the end",
    ];
    let frame = |(at, framing): (usize, &Framing)| {
        choosing(1, choosing(at, framing.frame(b"a message").expect("it is short")))
    };
    let frames = FRAMINGS.iter().enumerate().map(frame);
    replies.map(|reply| choosing(0, reply)).into_iter().chain(frames).collect()
}

fn http(wire: &[u8]) -> bool {
    let read = async |wire: &mut Wire| match http1::read(wire, MOST_BYTES).await {
        Ok(reply) => Ok(reply.ok().map(|it| (it.response.status(), it.response.into_body()))),
        Err(fault) => Err(fault.to_string()),
    };
    let Ok(Some(reply)) = read_split(wire, read) else { return false };
    assert!(reply.1.len() <= MOST_BYTES);
    assert_eq!(by_hyper(wire), Some(reply), "hyper reads another reply");
    true
}

fn by_hyper(wire: &[u8]) -> Option<(StatusCode, Bytes)> {
    let handshake = hyper::client::conn::http1::handshake(TokioIo::new(Wire::answering(wire)));
    let (mut sender, connection) = handshake.now_or_never()?.ok()?;
    let response = sender.send_request(Request::new(Empty::<Bytes>::new()));
    let mut reply = pin!(async {
        let response = response.await.ok()?;
        Some((response.status(), response.into_body().collect().await.ok()?.to_bytes()))
    });
    let mut connection = Some(Box::pin(connection));
    // Each iteration consumes at least one byte.
    (0..wire.len() + 10).find_map(|_| {
        connection.take_if(|connection| connection.now_or_never().is_some());
        reply.as_mut().now_or_never()
    })?
}

/// A message that is extracted from a frame and framed again gets the same length in its prefix.
fn framed(input: &[u8]) -> bool {
    let (framing, saved) = choose(&*FRAMINGS, input);
    let Ok(message) = framing.unframe(saved) else { return false };
    let again = framing.frame(&message).expect("its prefix counted this far");
    assert_eq!(framing.size(&again), framing.size(saved));
    assert_eq!(framing.unframe(&again), Ok(message));
    true
}
