//! One HTTP/1.1 exchange on a connection that the calling task owns. httparse does the parsing.
//!
//! hyper's client is not used, because it costs more CPU: docs/reference/benchmarks.md has the
//! figures. Here a reply is read directly into its final buffer, and an idle connection holds no
//! memory.

use std::io::{self, Write};

use bytes::{Buf, Bytes, BytesMut};
use http::header::{self, CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use httparse::Status;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::fault::closed_before_reply;
use super::{Address, Fault, USER_AGENT};
use crate::bounds;
use crate::budget::Charge;

/// The size of the first read, before the reply's size is known.
const FIRST_READ_BYTES: usize = 4096;

pub struct Reply {
    pub response: Response<Bytes>,
    /// Whether the connection can be reused: no bytes of this reply remain, and no bytes follow it.
    pub is_reusable: bool,
    /// Whether an unsolicited reply follows this reply.
    pub is_followed: bool,
}

struct Reader<'a, S> {
    stream: &'a mut S,
    /// Bytes that are read but not yet consumed.
    buffer: BytesMut,
    /// Covers the body, and grows before the buffer does.
    charge: Charge,
}

/// No escaping is needed, because the `http` crate's types cannot contain a line break.
pub fn encode(request: &Request<Bytes>, to: &Address) -> Vec<u8> {
    let mut wire = Vec::with_capacity(512 + request.body().len());
    let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
    let line = [
        request.method().as_str(),
        " ",
        &to.prefix,
        target,
        " HTTP/1.1\r\nhost: ",
        &to.authority,
        "\r\n",
    ];
    for part in line {
        wire.extend_from_slice(part.as_bytes());
    }
    for (name, value) in request.headers() {
        for part in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
            wire.extend_from_slice(part);
        }
    }
    for (name, value) in [(header::USER_AGENT, USER_AGENT), (header::ACCEPT, "*/*")] {
        if !request.headers().contains_key(&name) {
            for part in [name.as_str(), ": ", value, "\r\n"] {
                wire.extend_from_slice(part.as_bytes());
            }
        }
    }
    if request.method() != Method::GET {
        write!(wire, "content-length: {}\r\n", request.body().len())
            .expect("a Vec takes any bytes");
    }
    wire.extend_from_slice(b"\r\n");
    wire.extend_from_slice(request.body());
    wire
}

/// Reads a complete reply. The inner error is why the connection ended before the reply's first
/// byte.
pub async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
) -> Result<io::Result<Reply>, Fault> {
    let buffer = BytesMut::with_capacity(FIRST_READ_BYTES);
    let mut reader = Reader { stream, buffer, charge: Charge::default() };
    match reader.stream.read_buf(&mut reader.buffer).await {
        Ok(0) => return Ok(Err(closed_before_reply())),
        Ok(_) => {}
        Err(error) => return Ok(Err(error)),
    }
    let (mut response, mut is_reusable) = reader.head().await?;
    let headers = response.headers();
    let has_body = ![StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&response.status());
    let is_http_11 = response.version() == Version::HTTP_11;
    // RFC 9112, section 6.3. A reply with an ambiguous length is refused.
    let body = match (sole(headers, &TRANSFER_ENCODING)?, sole(headers, &CONTENT_LENGTH)?) {
        (coding, length) if !has_body => {
            // If the headers announce a body anyway, that body may still arrive and be read as
            // the next call's reply.
            is_reusable &= coding.is_none() && length.is_none_or(|length| length == "0");
            Bytes::new()
        }
        (None, Some(length)) => {
            let length = length
                .bytes()
                .all(|byte| byte.is_ascii_digit())
                .then(|| length.parse().ok())
                .flatten();
            let length = length.ok_or_else(|| malformed("Content-Length"))?;
            reader.charge.grow_to(within(length, max_bytes)?)?;
            reader.take(length).await?.freeze()
        }
        (Some(coding), None) if is_http_11 && coding.eq_ignore_ascii_case("chunked") => {
            reader.chunks(max_bytes).await?
        }
        (Some(_), _) => return Err(malformed("Transfer-Encoding")),
        (None, None) => {
            is_reusable = false;
            reader.rest(max_bytes).await?
        }
    };
    *response.body_mut() = reader.charge.attach(body);
    // Bytes after the reply would be mistaken for the next call's reply.
    is_reusable &= reader.buffer.is_empty();
    Ok(Ok(Reply { response, is_reusable, is_followed: starts_success(&reader.buffer) }))
}

/// Whether `bytes` may be the start of a 2xx reply. A 408 or a stray line break does not count.
pub fn starts_success(bytes: &[u8]) -> bool {
    let agrees = |start: &[u8; 10]| start.iter().zip(bytes).all(|(wanted, byte)| wanted == byte);
    !bytes.is_empty() && [b"HTTP/1.0 2", b"HTTP/1.1 2"].into_iter().any(agrees)
}

impl<S: AsyncRead + Unpin> Reader<'_, S> {
    /// The final head, after any 1xx heads, and whether the connection stays open.
    async fn head(&mut self) -> Result<(Response<Bytes>, bool), Fault> {
        let mut room = bounds::REPLY_HEAD_BYTES;
        loop {
            match parse_head(&self.buffer[..room.min(self.buffer.len())])? {
                Some((response, stays_open, length)) => {
                    self.buffer.advance(length);
                    room -= length;
                    match response.status() {
                        StatusCode::SWITCHING_PROTOCOLS => return Err(malformed("status")),
                        status if status.is_informational() => {}
                        _ => return Ok((response, stays_open)),
                    }
                }
                None if self.buffer.len() >= room => return Err(malformed("head")),
                None => self.more().await?,
            }
        }
    }

    async fn take(&mut self, length: usize) -> Result<BytesMut, Fault> {
        // Reserve one extra byte, so that the last read is short. A short read tells tokio that the
        // socket is empty.
        self.buffer.reserve((length + 1).saturating_sub(self.buffer.len()));
        while self.buffer.len() < length {
            self.more().await?;
        }
        Ok(self.buffer.split_to(length))
    }

    async fn chunks(&mut self, max_bytes: usize) -> Result<Bytes, Fault> {
        let mut body = BytesMut::new();
        loop {
            let line = self.line(bounds::REPLY_HEAD_BYTES).await?;
            // httparse would accept a line without a digit as the last chunk.
            let size = match httparse::parse_chunk_size(&line) {
                Ok(Status::Complete((_, size))) if line[0].is_ascii_hexdigit() => {
                    usize::try_from(size).unwrap_or(usize::MAX)
                }
                _ => return Err(malformed("chunk size")),
            };
            if size == 0 {
                break;
            }
            self.charge.grow_with(within(size.saturating_add(body.len()), max_bytes)?)?;
            let chunk = self.take(size + 2).await?;
            body.extend_from_slice(chunk.strip_suffix(b"\r\n").ok_or_else(|| malformed("chunk"))?);
        }
        let mut room = bounds::REPLY_HEAD_BYTES;
        for _ in 0..=bounds::REPLY_HEADERS {
            let line = self.line(room).await?;
            room -= line.len();
            match line.strip_suffix(b"\r\n") {
                Some([]) => return Ok(body.freeze()),
                Some(field) if is_header(field) => {}
                _ => break,
            }
        }
        Err(malformed("trailer"))
    }

    async fn line(&mut self, most: usize) -> Result<BytesMut, Fault> {
        let mut searched = 0;
        loop {
            let end = most.min(self.buffer.len());
            match memchr::memchr(b'\n', &self.buffer[searched..end]) {
                Some(at) => return Ok(self.buffer.split_to(searched + at + 1)),
                None if end == most => return Err(malformed("chunk")),
                None => self.more().await?,
            }
            searched = end;
        }
    }

    async fn rest(&mut self, max_bytes: usize) -> Result<Bytes, Fault> {
        loop {
            self.charge.grow_with(within(self.buffer.len(), max_bytes)?)?;
            if !self.fill().await? {
                return Ok(self.buffer.split().freeze());
            }
        }
    }

    async fn more(&mut self) -> Result<(), Fault> {
        if self.fill().await? {
            Ok(())
        } else {
            Err(Fault::Broken("the reply was cut short".to_owned()))
        }
    }

    /// Returns false when the peer has closed the connection.
    async fn fill(&mut self) -> Result<bool, Fault> {
        if self.buffer.len() == self.buffer.capacity() {
            self.buffer.reserve(FIRST_READ_BYTES);
        }
        let read = self.stream.read_buf(&mut self.buffer).await;
        read.map(|length| length > 0).map_err(|error| Fault::Broken(error.to_string()))
    }
}

/// The head, whether the connection stays open, and the head's length. `None` if the head is
/// incomplete.
fn parse_head(bytes: &[u8]) -> Result<Option<(Response<Bytes>, bool, usize)>, Fault> {
    let mut headers = [const { std::mem::MaybeUninit::uninit() }; bounds::REPLY_HEADERS];
    let mut head = httparse::Response::new(&mut []);
    let parsed = httparse::ParserConfig::default().parse_response_with_uninit_headers(
        &mut head,
        bytes,
        &mut headers,
    );
    let Status::Complete(length) = parsed.map_err(|_| malformed("head"))? else { return Ok(None) };
    let mut response = Response::new(Bytes::new());
    *response.status_mut() =
        head.code.and_then(|code| code.try_into().ok()).ok_or_else(|| malformed("status"))?;
    let mut stays_open = head.version == Some(1);
    *response.version_mut() = if stays_open { Version::HTTP_11 } else { Version::HTTP_10 };
    for header in head.headers {
        let name =
            HeaderName::from_bytes(header.name.as_bytes()).map_err(|_| malformed("header"))?;
        if name == CONNECTION {
            stays_open &= !header
                .value
                .split(|byte| *byte == b',')
                .any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"));
        }
        response
            .headers_mut()
            .append(name, HeaderValue::from_bytes(header.value).map_err(|_| malformed("header"))?);
    }
    Ok(Some((response, stays_open, length)))
}

fn is_header(line: &[u8]) -> bool {
    memchr::memchr(b':', line).is_some_and(|colon| {
        HeaderName::from_bytes(&line[..colon]).is_ok()
            && HeaderValue::from_bytes(&line[colon + 1..]).is_ok()
    })
}

/// A header's value. If the header is repeated, all its values must be equal.
fn sole<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<Option<&'a str>, Fault> {
    let mut values = headers.get_all(name).iter();
    let Some(first) = values.next() else { return Ok(None) };
    first
        .to_str()
        .ok()
        .filter(|_| values.all(|other| other == first))
        .map(Some)
        .ok_or_else(|| malformed(name.as_str()))
}

fn within(length: usize, max_bytes: usize) -> Result<usize, Fault> {
    if length <= max_bytes { Ok(length) } else { Err(Fault::TooLarge(max_bytes)) }
}

fn malformed(part: &str) -> Fault {
    Fault::Broken(format!("the reply's {part} is not valid HTTP"))
}
