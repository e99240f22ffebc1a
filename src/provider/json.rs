//! Data calls to a provider that speaks the standard's JSON. The request is built from checked
//! values only; nothing of the recipient's own bytes goes through.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use serde::{Deserialize, Serializer};
use tokio::time::Instant;

use super::Provider;
use crate::call::JSON;
use crate::catalogue::{self, Codes};
use crate::files::charset;
use crate::ids::{KnownAs, TranId};
use crate::limits::Permit;
use crate::outbound::{Fault, HttpPool, Lent};
use crate::refusal::Refusal;

const API_TYPE: HeaderName = HeaderName::from_static("x-api-type");
const USER_CI: HeaderName = HeaderName::from_static("x-user-ci");
const USER_ID: HeaderName = HeaderName::from_static("x-user-id");
/// Where a provider may refuse or suspend a consent, these tell it which one a call is under.
const CONSENT_ID: HeaderName = HeaderName::from_static("x-consent-id");
const RECIPIENT: HeaderName = HeaderName::from_static("x-recipient");

pub async fn fetch(
    provider: &Provider,
    permit: &Permit<'_>,
    tran_id: TranId,
    deadline: Instant,
) -> Result<Response<Bytes>, Refusal> {
    let (target, body) = target_and_body(permit.request());
    let exchange = |pool| {
        let request = request(provider, permit, tran_id, target.clone(), body.clone());
        HttpPool::lend(pool, request, provider.config.max_reply_bytes)
            .map(|reply| reached(reply?, |reply| has_error_code(reply.body())))
    };
    let (reply, lent) = provider.data.call(deadline, exchange).await?;
    lent.give_back(provider.check_echo(&reply, tran_id)?);
    Ok(reply)
}

pub(super) fn check_status(reply: &Response<Bytes>) -> Result<(), Refusal> {
    if reply.status().is_success() || has_error_code(reply.body()) {
        Ok(())
    } else {
        Err(without_code(reply.status()))
    }
}

/// What an HTTP failure means if its body gives no code.
pub(super) fn without_code(status: StatusCode) -> Refusal {
    if status.is_server_error() {
        Refusal::ProviderDown(format!("it answered HTTP {}", status.as_u16()))
    } else {
        Refusal::Unconvertible(format!("HTTP {} came without an error code", status.as_u16()))
    }
}

impl Provider {
    /// A reply under another transaction id may be about another subject. False if it has none.
    pub(super) fn check_echo(
        &self,
        reply: &Response<Bytes>,
        tran_id: TranId,
    ) -> Result<bool, Refusal> {
        reply.headers().get_all(&self.trace_header).iter().try_fold(false, |_, echo| {
            if echo == tran_id.as_str() {
                Ok(true)
            } else {
                Err(Refusal::Unconvertible(format!("{} is not the request's", self.trace_header)))
            }
        })
    }
}

/// The value of a header whose text is a checked identifier.
pub(super) fn header(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("identifiers are printable ASCII")
}

pub(super) fn request(
    provider: &Provider,
    permit: &Permit,
    tran_id: TranId,
    target: http::Uri,
    body: Bytes,
) -> Request<Bytes> {
    let mut request = Request::new(body);
    let method = &permit.request().api.method;
    (*request.method_mut(), *request.uri_mut()) = (method.clone(), target);
    let headers = request.headers_mut();
    headers.insert(&provider.trace_header, header(tran_id.as_str()));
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
    if method == Method::POST {
        headers.insert(CONTENT_TYPE, JSON);
    }
    request
}

pub fn target_and_body(request: &catalogue::Request) -> (http::Uri, Bytes) {
    let api = request.api;
    let in_path = api.in_path.and_then(|at| Some((&*api.request.fields[at].name, request.at(at)?)));
    let mut target = match in_path {
        Some((name, value)) => api.path.replace(&format!("{{{name}}}"), value),
        None => api.path.clone(),
    };
    let fields = request.given().filter(|field| Some(*field) != in_path);
    let mut body = Vec::new();
    if api.method == Method::GET {
        target.push('?');
        let start = target.len();
        form_urlencoded::Serializer::for_suffix(&mut target, start).extend_pairs(fields);
    } else {
        body.reserve(256);
        serde_json::Serializer::new(&mut body)
            .collect_map(fields)
            .expect("a Vec takes any strings");
    }
    (
        target.try_into().expect("the catalogue's paths are checked, and values are encoded"),
        body.into(),
    )
}

/// A bare 502, 503 or 504 is a front server's word that the provider is gone, so the breaker counts it.
pub(super) fn reached(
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

fn has_error_code(body: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Envelope {
        rsp_code: serde_json::Value,
    }
    let body = &charset::unmarked(body);
    let code = serde_json::from_slice(body).map(|Envelope { rsp_code }| rsp_code.to_string());
    code.is_ok_and(|code| Codes::status(code.trim_matches(['"', ' '])).is_some())
}
