//! One data call to a provider, and the HTTP headers and failure handling that all data calls
//! share.

use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri};
use tokio::time::Instant;

use super::endpoints::Endpoints;
use super::operation::Operation;
use crate::ids::{KnownAs, OrgCode, TranId};
use crate::limits::Permit;
use crate::outbound::{CallOptions, Fault, HttpPool, Lent};
use crate::refusal::Refusal;

const API_TYPE: HeaderName = HeaderName::from_static("x-api-type");
const USER_CI: HeaderName = HeaderName::from_static("x-user-ci");
const USER_ID: HeaderName = HeaderName::from_static("x-user-id");
/// These two headers identify the call's consent, where a provider may refuse or suspend consents.
const CONSENT_ID: HeaderName = HeaderName::from_static("x-consent-id");
const RECIPIENT: HeaderName = HeaderName::from_static("x-recipient");

pub struct DataCall<'a> {
    pub provider: OrgCode,
    pub permit: &'a Permit<'a>,
    pub tran_id: TranId,
    pub deadline: Instant,
    pub operation: Operation,
    pub options: CallOptions,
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
        if let Some(consent) = permit.consent() {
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

/// Refuses a reply with a different transaction id, because that reply may be about another
/// subject. Returns false if the reply has no transaction id.
pub fn check_echo(
    reply: &Response<Bytes>,
    trace_header: &HeaderName,
    tran_id: TranId,
) -> Result<bool, Refusal> {
    let echoes = reply.headers().get_all(trace_header);
    if echoes.iter().any(|echo| echo != tran_id.as_str()) {
        return Err(Refusal::Unconvertible(format!(
            "the reply's {trace_header} does not match the request"
        )));
    }
    Ok(echoes.iter().next().is_some())
}

/// The refusal for an HTTP error reply whose body has no error code.
pub fn without_code(status: StatusCode) -> Refusal {
    if status.is_server_error() {
        Refusal::ProviderDown(format!("the provider answered HTTP {}", status.as_u16()))
    } else {
        Refusal::Unconvertible(format!("HTTP {} came without an error code", status.as_u16()))
    }
}

/// Makes a header value from an identifier that is already validated.
pub fn header(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("identifiers are printable ASCII")
}

/// A 502, 503 or 504 without an error code means that a proxy in front of the provider cannot reach
/// the provider. It becomes a `Fault`, so that a circuit breaker counts it.
pub fn reached(
    (reply, lent): (Response<Bytes>, Lent<'_>),
    has_code: impl FnOnce(&Response<Bytes>) -> bool,
) -> Result<(Response<Bytes>, Lent<'_>), Fault> {
    match reply.status().as_u16() {
        status @ 502..=504 if !has_code(&reply) => Err(match status {
            504 => Fault::GatewayTimeout,
            _ => Fault::Broken(format!("a proxy or load balancer answered HTTP {status}")),
        }),
        _ => Ok((reply, lent)),
    }
}
