use tokio::io::AsyncWriteExt;

use super::http1::read;
use crate::bounds;

/// The body and whether the connection is reusable, when `wire` arrives `step` bytes at a time.
async fn outcome(wire: &str, step: usize) -> Result<(String, bool), String> {
    let (mut near, mut far) = tokio::io::duplex(step);
    let wire = wire.to_owned();
    tokio::spawn(async move { far.write_all(wire.as_bytes()).await });
    let reply = read(&mut near, 10).await.map_err(|fault| fault.to_string())?.or(Err("nothing"))?;
    Ok((String::from_utf8_lossy(reply.response.body()).into(), reply.is_reusable))
}

#[tokio::test]
async fn a_reply_is_read_whole_however_it_is_framed_and_split() {
    for (wire, body, is_reusable) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n0123456789", "0123456789", true),
        (
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 \r\ncontent-length: 2\r\ncontent-length: 2\r\n\r\nab",
            "ab",
            true,
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n1;x=y\r\na\r\n2\r\n\r\n\r\n0\r\nt: 1\r\n\r\n",
            "a\r\n",
            true,
        ),
        ("HTTP/1.1 204 No Content\r\n\r\n", "", true),
        ("HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n", "", false),
        ("HTTP/1.1 200 OK\r\nConnection: x, Close\r\nContent-Length: 2\r\n\r\nab", "ab", false),
        ("HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nab", "ab", false),
        ("HTTP/1.1 200 OK\r\n\r\nto the end", "to the end", false),
    ] {
        for step in [1, 7, 4096] {
            assert_eq!(outcome(wire, step).await, Ok((body.to_owned(), is_reusable)), "{wire:?}");
        }
    }
    let surplus = "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\naHTTP/1.1 200 OK";
    assert_eq!(outcome(surplus, 4096).await, Ok(("a".to_owned(), false)));
}

#[tokio::test]
async fn a_reply_of_doubtful_or_excessive_length_is_refused() {
    let endless = format!("X: {}", "x".repeat(2 * bounds::REPLY_HEAD_BYTES));
    for (rest, cause) in [
        ("Content-Length: 11\r\n\r\n", "larger than 10"),
        ("\r\n01234567890", "larger than 10"),
        ("Transfer-Encoding: chunked\r\n\r\n6\r\nabcdef\r\n5\r\n", "larger than 10"),
        ("Transfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n", "larger than 10"),
        ("Content-Length: 3\r\n\r\nab", "cut short"),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n", "cut short"),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n", "chunk is not valid"),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n\r\n\r\n", "chunk size is not valid"),
        ("Transfer-Encoding: chunked\r\n\r\n0\r\n1\r\n\r\n", "trailer is not valid"),
        ("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", "content-length is not valid"),
        ("Content-Length: +2\r\n\r\nab", "Content-Length is not valid"),
        (
            "Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\nab",
            "Transfer-Encoding is not valid",
        ),
        ("Transfer-Encoding: gzip\r\n\r\nab", "Transfer-Encoding is not valid"),
        (&endless, "head is not valid"),
    ] {
        let found = outcome(&format!("HTTP/1.1 200 OK\r\n{rest}"), 4096).await.unwrap_err();
        assert!(found.contains(cause), "{rest:.60}: {found}");
    }
}
