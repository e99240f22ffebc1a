//! The HTTP request that a listener passes to its handler, and helpers that build replies.

pub mod body;
pub mod challenge;
pub mod fields;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION};
use http::{HeaderValue, Method, StatusCode, request};
use jiff::Timestamp;
use url::Url;

use crate::call::body::BodyFault;
use crate::call::fields::Fields;
use crate::config::DmzConfig;
use crate::ids::{CertificateId, OrgCode};
use crate::refusal::Refusal;

pub type Response = http::Response<Bytes>;

pub const JSON: HeaderValue = HeaderValue::from_static("application/json; charset=UTF-8");

/// Answers the calls of a listener. A call that has started always runs to its end, even if the
/// caller disconnects.
pub trait Handler: Send + Sync + 'static {
    fn handle(&self, call: &Call) -> impl Future<Output = Response> + Send;

    /// The current settings for the load balancers, TLS accelerators and leased lines.
    fn dmz(&self) -> Arc<DmzConfig>;

    /// Whether `peer` is a registered institution at one of its own addresses.
    fn is_registered(&self, _peer: &Peer) -> bool {
        false
    }
}

pub struct Call {
    pub head: request::Parts,
    pub body: Result<Bytes, BodyFault>,
    pub peer: Peer,
    /// When the headers arrived. Every rule uses this as the current time.
    pub now: Timestamp,
    pub started: Instant,
    /// The worker's scheduling delay when the call arrived.
    pub lag: Duration,
    pub hang_up: HangUp,
}

/// What the connection proves about the caller.
pub struct Peer {
    pub ip: IpAddr,
    pub proof: Proof,
    /// Why the certificate is no longer valid, although it was valid at the handshake.
    pub lapse: Option<String>,
}

pub enum Proof {
    Nothing,
    Certificate(Arc<CertificateId>),
    /// The institutions that are exempt from mTLS on this listener, from this address.
    LeasedLine(Vec<OrgCode>),
    /// Why the headers that a TLS accelerator forwarded are not trusted.
    BadForward(String),
    /// The common name and serial number of a certificate from the operators' CA.
    Operator {
        name: String,
        serial: String,
    },
}

/// Set when the caller no longer waits for the reply.
#[derive(Clone, Default)]
pub struct HangUp(Arc<AtomicBool>);

impl Call {
    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    pub fn query(&self) -> &str {
        self.head.uri.query().unwrap_or_default()
    }

    pub fn expect(&self, method: &Method) -> Result<(), Refusal> {
        if self.head.method == *method { Ok(()) } else { Err(Refusal::WrongMethod) }
    }

    /// Refuses a call that did not fit its listener's memory budget.
    pub fn has_memory(&self) -> Result<(), Refusal> {
        if self.body == Err(BodyFault::NoMemory) { Err(Refusal::NoMemory) } else { Ok(()) }
    }

    /// A header that may be absent, but not repeated.
    pub fn optional_header(&self, name: &'static str) -> Result<Option<&str>, Refusal> {
        let mut values = self.head.headers.get_all(name).iter();
        match (values.next().map(HeaderValue::to_str), values.next()) {
            (None, _) => Ok(None),
            (Some(Ok(value)), None) => Ok(Some(value)),
            _ => Err(Refusal::BadHeader(name)),
        }
    }

    pub fn header<T: std::str::FromStr>(&self, name: &'static str) -> Result<T, Refusal> {
        self.optional_header(name)?
            .and_then(|value| value.parse().ok())
            .ok_or(Refusal::BadHeader(name))
    }

    /// The token in `Authorization: Bearer`.
    pub fn bearer(&self) -> Result<&str, Refusal> {
        let value = self.optional_header("authorization")?.and_then(|value| value.split_once(' '));
        let (_, token) = value
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or(Refusal::TokenInvalid)?;
        Ok(token.trim_start())
    }

    /// The query parameters. A request with a body is refused.
    pub fn parameters(&self) -> Result<Fields<'_>, Refusal> {
        if !self.whole_body()?.is_empty() {
            return Err(Refusal::bad_field("the body", "is not allowed with GET"));
        }
        Fields::from_form(self.query().as_bytes())
    }

    pub fn form(&self) -> Result<&[u8], Refusal> {
        self.body_of_type("application/x-www-form-urlencoded")
    }

    pub fn json(&self) -> Result<&[u8], Refusal> {
        self.body_of_type("application/json")
    }

    fn body_of_type(&self, media_type: &str) -> Result<&[u8], Refusal> {
        let given = self.optional_header("content-type")?.and_then(|value| value.split(';').next());
        if !given.is_some_and(|given| given.trim().eq_ignore_ascii_case(media_type)) {
            return Err(Refusal::BadHeader("content-type"));
        }
        // The relay decodes no compression, and must not read a coded body as if it were plain.
        let codings = [("content-encoding", "identity"), ("transfer-encoding", "chunked")];
        for (name, plain) in codings {
            let is_coded = |given: &str| !given.is_empty() && !given.eq_ignore_ascii_case(plain);
            if self.optional_header(name)?.is_some_and(is_coded) {
                return Err(Refusal::BadHeader(name));
            }
        }
        // If a field were in both the query and the body, one value could be checked and the other
        // value used.
        if !self.query().is_empty() {
            return Err(Refusal::bad_field("the query", "is not allowed with POST"));
        }
        self.whole_body()
    }

    fn whole_body(&self) -> Result<&[u8], Refusal> {
        self.body.as_deref().map_err(|fault| match fault {
            BodyFault::Broken => Refusal::Abandoned,
            BodyFault::TooLarge => Refusal::bad_field("the body", "is too large"),
            BodyFault::NoMemory => Refusal::NoMemory,
            BodyFault::Late => Refusal::bad_field("the body", "did not arrive in time"),
        })
    }
}

impl HangUp {
    /// No waker is needed, because the listener polls the call again after setting the flag.
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Runs `work`, and cancels it if the caller disconnects.
    pub async fn cancels<T>(
        &self,
        mut work: std::pin::Pin<&mut impl Future<Output = Result<T, Refusal>>>,
    ) -> Result<T, Refusal> {
        std::future::poll_fn(|context| {
            if self.0.load(Ordering::Relaxed) {
                Poll::Ready(Err(Refusal::Abandoned))
            } else {
                work.as_mut().poll(context)
            }
        })
        .await
    }
}

/// Builds a reply that must not be cached.
pub fn respond(status: StatusCode, content_type: HeaderValue, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, content_type);
    headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
    response
}

pub fn json(status: StatusCode, body: impl Into<serde_json::Value>) -> Response {
    respond(status, JSON, body.into().to_string())
}

pub fn text(status: StatusCode, body: impl Into<Bytes>) -> Response {
    respond(status, HeaderValue::from_static("text/plain; charset=utf-8"), body)
}

pub fn redirect(status: StatusCode, to: &Url) -> Response {
    let mut response = text(status, "");
    let location = HeaderValue::from_str(to.as_str()).expect("a parsed URL is printable ASCII");
    response.headers_mut().insert(LOCATION, location);
    response
}
