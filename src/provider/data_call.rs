//! One data call to a provider, and what all such calls share over HTTP: headers and failures.

use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri};
use tokio::time::Instant;

use super::endpoints::Endpoints;
use crate::ids::{KnownAs, OrgCode, TranId};
use crate::limits::Permit;
use crate::outbound::{Fault, HttpPool, Lent};
use crate::refusal::Refusal;

const API_TYPE: HeaderName = HeaderName::from_static("x-api-type");
const USER_CI: HeaderName = HeaderName::from_static("x-user-ci");
const USER_ID: HeaderName = HeaderName::from_static("x-user-id");
/// Where a provider may refuse or suspend a consent, these tell it which one a call is under.
const CONSENT_ID: HeaderName = HeaderName::from_static("x-consent-id");
const RECIPIENT: HeaderName = HeaderName::from_static("x-recipient");

pub struct DataCall<'a> {
    pub provider: OrgCode,
    pub permit: &'a Permit<'a>,
    pub tran_id: TranId,
    pub deadline: Instant,
    pub max_reply_bytes: usize,
    pub trace_header: &'a HeaderName,
    /// The provider's HTTP addresses for data.
    pub http: &'a Endpoints<HttpPool>,
}

impl DataCall<'_> {
    /// An HTTP request with the headers of the provider link.
    pub fn request(&self, method: Method, target: Uri, body: Bytes) -> Request<Bytes> {
        let (permit, mut request) = (self.permit, Request::new(body));
        (*request.method_mut(), *request.uri_mut()) = (method, target);
        let headers = request.headers_mut();
        headers.insert(self.trace_header, header(self.tran_id.as_str()));
        headers.insert(API_TYPE, HeaderValue::from_static(permit.api_type().as_str()));
        match permit.known_as() {
            KnownAs::Ci(ci) => headers.insert(USER_CI, header(ci.expose())),
            KnownAs::Own(id) => headers.insert(USER_ID, header(id.expose())),
        };
        if let Some(consent) = permit.consent().filter(|consent| consent.rotation.is_some()) {
            headers.insert(CONSENT_ID, header(&consent.id.to_string()));
            headers.insert(RECIPIENT, header(consent.parties.recipient.as_str()));
        }
        if let Some(media_type) = &permit.request().api.pass_through {
            headers.insert(ACCEPT, media_type.clone());
        }
        request
    }

    pub fn check_echo(&self, reply: &Response<Bytes>) -> Result<bool, Refusal> {
        check_echo(reply, self.trace_header, self.tran_id)
    }
}

/// A reply under another transaction id may be about another subject. False if it has none.
pub fn check_echo(
    reply: &Response<Bytes>,
    trace_header: &HeaderName,
    tran_id: TranId,
) -> Result<bool, Refusal> {
    let echoes = reply.headers().get_all(trace_header);
    if echoes.iter().any(|echo| echo != tran_id.as_str()) {
        return Err(Refusal::Unconvertible(format!("{trace_header} is not the request's")));
    }
    Ok(echoes.iter().next().is_some())
}

/// What an HTTP failure means if its body gives no code.
pub fn without_code(status: StatusCode) -> Refusal {
    if status.is_server_error() {
        Refusal::ProviderDown(format!("it answered HTTP {}", status.as_u16()))
    } else {
        Refusal::Unconvertible(format!("HTTP {} came without an error code", status.as_u16()))
    }
}

/// The value of a header whose text is a checked identifier.
pub fn header(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("identifiers are printable ASCII")
}

/// A bare 502, 503 or 504 is a front server's word that the provider is gone, so the breaker counts it.
pub fn reached(
    (reply, lent): (Response<Bytes>, Lent<'_>),
    has_code: impl FnOnce(&Response<Bytes>) -> bool,
) -> Result<(Response<Bytes>, Lent<'_>), Fault> {
    match reply.status().as_u16() {
        status @ 502..=504 if !has_code(&reply) => {
            Err(Fault::Broken(format!("a server on the way answered HTTP {status}")))
        }
        _ => Ok((reply, lent)),
    }
}
