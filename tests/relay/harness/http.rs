//! HTTP/1.1 messages as they are on the wire.

use std::io::{self, BufRead};
use std::ops::Deref;

use serde_json::Value;
use url::Url;

#[derive(Clone, Debug)]
pub struct Message {
    /// The request line or the status line.
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    message: Message,
}

impl Message {
    /// Reads a message whose body, if any, has a `Content-Length`.
    pub fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let mut lines = head.lines();
        let line = lines.next().unwrap().to_owned();
        let header =
            |(name, value): (&str, &str)| (name.to_ascii_lowercase(), value.trim().to_owned());
        let headers = lines.filter_map(|line| line.split_once(':')).map(header).collect();
        let mut message = Self { line, headers, body: String::new() };
        let mut body =
            vec![0; message.header("content-length").map_or(0, |length| length.parse().unwrap())];
        stream.read_exact(&mut body)?;
        message.body = String::from_utf8_lossy(&body).into_owned();
        Ok(message)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(given, _)| given == name).map(|(_, value)| &**value)
    }

    /// A request's path and query.
    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

impl Reply {
    pub fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let message = Message::read(stream)?;
        Ok(Self { status: message.target().parse().unwrap(), message })
    }

    /// `rsp_code`, or an OAuth `error`.
    pub fn code(&self) -> String {
        let body = self.json();
        body["rsp_code"].as_str().or(body["error"].as_str()).unwrap_or_default().to_owned()
    }

    /// Such as `401 40101`, for tables.
    pub fn outcome(&self) -> String {
        format!("{} {}", self.status, self.code())
    }

    #[track_caller]
    pub fn location(&self) -> Url {
        self.header("location").unwrap_or_else(|| panic!("no redirect: {self:?}")).parse().unwrap()
    }

    /// A query parameter of the redirect URL.
    #[track_caller]
    pub fn parameter(&self, name: &str) -> Option<String> {
        self.location().query_pairs().find(|(given, _)| given == name).map(|(_, v)| v.into_owned())
    }

    #[track_caller]
    pub fn retry_after(&self) -> u64 {
        self.header("retry-after").expect("a Retry-After").parse().unwrap()
    }

    /// Asserts the status and the code, and returns the body.
    #[track_caller]
    pub fn expect(&self, status: u16, code: &str) -> Value {
        assert_eq!((self.status, &*self.code()), (status, code), "{}", self.body);
        self.json()
    }

    /// The body of a success reply.
    #[track_caller]
    pub fn data(&self) -> Value {
        self.expect(200, "00000")
    }
}

impl Deref for Reply {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}
