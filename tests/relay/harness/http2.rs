//! HTTP/2 frame by frame (RFC 9113), because no client library can stall or cancel on demand.

use std::io::{self, Read};
use std::sync::Arc;

use serde_json::Value;

use super::{Client, Connection, Message, Request};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const CANCEL: u32 = 8;
/// The defaults of the protocol.
const FIRST_WINDOW: usize = 65_535;
const LARGEST_FRAME: usize = 16_384;

pub struct Http2 {
    pub connection: Connection,
    next_stream: u32,
    unsent: Vec<u8>,
    /// The connection's send window, which only `stall_before_last_byte` heeds.
    window: usize,
}

impl Http2 {
    pub fn connect(client: &Client) -> Self {
        let mut client = client.clone();
        Arc::make_mut(&mut client.tls).alpn_protocols = vec![b"h2".to_vec()];
        let unsent = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        let connection = client.connect().unwrap();
        let mut this = Self { connection, next_stream: 1, unsent, window: FIRST_WINDOW };
        this.frame(SETTINGS, 0, 0, &[]);
        this.frame(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
        this.flush();
        this
    }

    /// Queues `request`, and returns its stream.
    pub fn start(&mut self, request: &Request) -> u32 {
        let (stream, body) = self.start_head(request, END_HEADERS);
        self.frame(DATA, END_STREAM, stream, body.as_bytes());
        stream
    }

    /// Queues only the headers of `request`.
    pub fn stall_in_body(&mut self, request: &Request) -> u32 {
        self.start_head(request, END_HEADERS).0
    }

    /// Queues a request without a body, from exactly these fields.
    pub fn start_fields(&mut self, fields: &[(&str, &str)]) -> u32 {
        self.headers(fields.iter().copied(), END_HEADERS | END_STREAM)
    }

    /// Sends `request` except for its last byte, as fast as flow control allows.
    pub fn stall_before_last_byte(&mut self, request: &Request) -> io::Result<()> {
        let (stream, body) = self.start_head(request, END_HEADERS);
        assert!(body.len() - 1 <= FIRST_WINDOW);
        for chunk in body.as_bytes()[..body.len() - 1].chunks(LARGEST_FRAME) {
            while self.window < chunk.len() {
                self.try_next_frame()?;
            }
            self.window -= chunk.len();
            self.frame(DATA, 0, stream, chunk);
            self.connection.write(&std::mem::take(&mut self.unsent))?;
        }
        Ok(())
    }

    /// Queues headers without the `END_HEADERS` flag.
    pub fn stall_in_headers(&mut self, request: &Request) {
        self.start_head(request, 0);
    }

    pub fn cancel(&mut self, stream: u32) {
        self.frame(RST_STREAM, 0, stream, &CANCEL.to_be_bytes());
    }

    pub fn flush(&mut self) {
        self.connection.write(&std::mem::take(&mut self.unsent)).unwrap();
    }

    /// The body of the reply on `stream`. Replies on other streams are skipped.
    pub fn reply(&mut self, stream: u32) -> Value {
        self.replies(&[stream]).remove(0)
    }

    /// The bodies of the replies on `streams`, in order of arrival. Each body must fit in one
    /// frame.
    pub fn replies(&mut self, streams: &[u32]) -> Vec<Value> {
        self.flush();
        let mut bodies = Vec::new();
        while bodies.len() < streams.len() {
            let (kind, stream, payload) = self.next_frame();
            let is_ours = streams.contains(&stream);
            assert!(kind != GOAWAY && !(kind == RST_STREAM && is_ours), "refused: {payload:?}");
            if kind == DATA && is_ours {
                bodies.push(serde_json::from_slice(&payload).unwrap());
            }
        }
        bodies
    }

    /// The first part of the reply's body on `stream`. The rest is left unread.
    pub fn first_data(&mut self, stream: u32) -> String {
        let (_, payload) = self.first(|kind, id| kind == DATA && id == stream);
        String::from_utf8_lossy(&payload).into_owned()
    }

    /// Whether the first frame on `stream` is `RST_STREAM`.
    pub fn is_refused(&mut self, stream: u32) -> bool {
        self.reset_code(stream).is_some()
    }

    /// The error code, if the first frame on `stream` is `RST_STREAM`.
    pub fn reset_code(&mut self, stream: u32) -> Option<u32> {
        let (kind, payload) = self.first(|_, id| id == stream);
        (kind == RST_STREAM).then(|| u32::from_be_bytes(payload.try_into().unwrap()))
    }

    /// Whether GOAWAY arrives before the reply's body on `stream`.
    pub fn has_goaway_before(&mut self, stream: u32) -> bool {
        self.first(|kind, id| kind == GOAWAY || (kind == DATA && id == stream)).0 == GOAWAY
    }

    /// Whether any frame arrives on `stream` before the connection closes.
    pub fn answers(&mut self, stream: u32) -> bool {
        self.connection.write(&std::mem::take(&mut self.unsent)).is_ok()
            && std::iter::from_fn(|| self.try_next_frame().ok()).any(|frame| frame.1 == stream)
    }

    pub fn wait_for_goaway(&mut self) {
        self.first(|kind, _| kind == GOAWAY);
    }

    /// The type and payload of the first frame whose type and stream are wanted.
    fn first(&mut self, is_wanted: impl Fn(u8, u32) -> bool) -> (u8, Vec<u8>) {
        self.flush();
        let mut frames = std::iter::repeat_with(|| self.next_frame());
        let (kind, _, payload) = frames.find(|(kind, id, _)| is_wanted(*kind, *id)).unwrap();
        (kind, payload)
    }

    /// Returns the frame's type, stream and payload.
    fn next_frame(&mut self) -> (u8, u32, Vec<u8>) {
        self.try_next_frame().unwrap()
    }

    fn try_next_frame(&mut self) -> io::Result<(u8, u32, Vec<u8>)> {
        let mut head = [0; 9];
        self.connection.0.read_exact(&mut head)?;
        let [l1, l2, l3, kind, _flags, id @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, l1, l2, l3]) as usize];
        self.connection.0.read_exact(&mut payload)?;
        if kind == WINDOW_UPDATE && id == [0; 4] {
            self.window += u32::from_be_bytes(payload[..].try_into().unwrap()) as usize;
        }
        Ok((kind, u32::from_be_bytes(id), payload))
    }

    fn start_head(&mut self, request: &Request, flags: u8) -> (u32, String) {
        let message = Message::read(&mut &request.bytes()[..]).unwrap();
        let method = message.line.split(' ').next().unwrap();
        let pseudo = [(":method", method), (":scheme", "https"), (":path", message.target())];
        let headers = message.headers.iter().map(|(name, value)| (&**name, &**value));
        (self.headers(pseudo.into_iter().chain(headers), flags), message.body)
    }

    fn headers<'a>(&mut self, fields: impl Iterator<Item = (&'a str, &'a str)>, flags: u8) -> u32 {
        let mut block = Vec::new();
        for (name, value) in fields {
            block.push(0);
            literal(&mut block, name);
            literal(&mut block, value);
        }
        let stream = self.next_stream;
        self.next_stream += 2;
        self.frame(HEADERS, flags, stream, &block);
        stream
    }

    fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
        self.unsent.extend([&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
    }
}

/// A string without Huffman coding (RFC 7541, sections 5.1 and 5.2).
fn literal(block: &mut Vec<u8>, text: &str) {
    let length = match text.len().checked_sub(127) {
        None => vec![text.len()],
        Some(rest @ ..128) => vec![127, rest],
        Some(rest) => vec![127, rest % 128 + 128, rest / 128],
    };
    block.extend(length.into_iter().map(|byte| u8::try_from(byte).unwrap()));
    block.extend(text.as_bytes());
}
