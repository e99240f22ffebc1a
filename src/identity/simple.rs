//! A consent signed with a simple certificate. The CA verifies the signature and identifies the
//! signer (p. 118).

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Request, Response, StatusCode, request};
use openssl::sha::sha256;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::ca_guard::CaGuard;
use crate::bounds;
use crate::config::{DigestEncoding, SimpleCaConfig};
use crate::files::{self, charset};
use crate::ids::{self, Ci, Secret, TranId};
use crate::outbound::{CallOptions, ClientTls, Fault, HttpPool, IssuedToken, TokenCache};
use crate::refusal::signature::{Failure, OrFail, Reason};

/// A regime's form of the CA's two APIs.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Api {
    #[serde(deserialize_with = "ids::from_text")]
    trace_header: HeaderName,
    #[serde(deserialize_with = "ids::from_text")]
    token_path: PathAndQuery,
    scope: String,
    #[serde(deserialize_with = "ids::from_text")]
    verification_path: PathAndQuery,
    digest_encoding: DigestEncoding,
    /// The members of the verification request, keyed by their names in the JSON.
    request: BTreeMap<String, Member>,
    reply: ReplyNames,
    success_code: String,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Member {
    CaTxId,
    TxId,
    Signature,
    SignatureLength,
    Digest,
    DigestLength,
    Fixed(String),
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct ReplyNames {
    tx_id: String,
    code: String,
    result: String,
    ci: String,
}

pub struct SimpleCa {
    api: Api,
    client_id: String,
    client_secret: Secret,
    token: TokenCache,
    pool: HttpPool,
    guard: CaGuard,
}

pub struct SimpleSignature {
    /// The CA's own id for the signing, `cert_tx_id`.
    pub ca_tx_id: String,
    pub signature: String,
    /// The consent's JSON, whose SHA-256 was signed.
    pub document: String,
}

impl SimpleCa {
    pub(super) fn load(config: &SimpleCaConfig, api: &Api) -> anyhow::Result<Self> {
        let mut api = api.clone();
        if let Some(path) = &config.verification_path {
            anyhow::ensure!(path.starts_with('/'), "`verification_path` must start with /");
            api.verification_path = path.parse()?;
        }
        api.digest_encoding = config.digest_encoding.unwrap_or(api.digest_encoding);
        let tls = config.tls.as_ref().map(ClientTls::load).transpose()?;
        Ok(Self {
            api,
            client_id: config.client_id.clone(),
            client_secret: files::read_secret(&config.client_secret_file)?,
            token: TokenCache::default(),
            pool: HttpPool::new(config.endpoint.clone(), tls.as_ref())?,
            guard: CaGuard::new(config.calls, Reason::CaUnreachable),
        })
    }

    /// The signer's CI. `trace` makes the transaction id of each call to the CA.
    pub async fn identify(
        &self,
        signed: &SimpleSignature,
        tx_id: &str,
        trace: &(dyn Fn() -> TranId + Sync),
    ) -> Result<Ci, Failure> {
        let body = Bytes::from(self.api.question(signed, tx_id).to_string());
        let exchange = async {
            let mut refused = None;
            loop {
                let token = self.token(refused.as_ref(), trace).await?;
                let request = Request::post(self.api.verification_path.clone())
                    .header(CONTENT_TYPE, "application/json; charset=UTF-8")
                    .header(AUTHORIZATION, &token);
                let reply = self.send(request, body.clone(), trace()).await?;
                // The CA may have invalidated the token early, so retry once with a new token.
                let is_refused =
                    reply.as_ref().is_ok_and(|it| it.status() == StatusCode::UNAUTHORIZED);
                if !is_refused || refused.replace(token).is_some() {
                    return Ok(reply);
                }
            }
        };
        self.api.signer(&self.guard.call(exchange).await??, tx_id)
    }

    /// Tests whether the CA accepts the relay's credentials.
    pub async fn log_in(&self, trace: &(dyn Fn() -> TranId + Sync)) -> Result<(), Failure> {
        self.token(None, trace).await.map(drop)
    }

    async fn token(
        &self,
        refused: Option<&HeaderValue>,
        trace: &(dyn Fn() -> TranId + Sync),
    ) -> Result<HeaderValue, Failure> {
        let fetch = async {
            let form = IssuedToken::form(&self.client_id, &self.client_secret, &self.api.scope);
            let request = Request::post(self.api.token_path.clone())
                .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
            let reply = self.send(request, form, trace()).await??;
            let status = reply.status();
            Reason::CaCredentials
                .unless(status.is_success(), format_args!("the CA issued no token: {status}"))?;
            IssuedToken::read(&members(&reply)?.into()).or_fail(Reason::CaMalformed)
        };
        self.token.get(refused, Box::pin(fetch)).await
    }

    /// The inner error means that a reused connection closed. The CA may only be reloading, so the
    /// circuit breaker must not count that.
    async fn send(
        &self,
        request: request::Builder,
        body: Bytes,
        trace: TranId,
    ) -> Result<Result<Response<Bytes>, Failure>, Failure> {
        let request = request.header(&self.api.trace_header, trace.as_str()).body(body);
        let request = request.or_fail(Reason::CaMalformed)?;
        // A second request for a token does no harm.
        let may_resend = request.uri().path_and_query() == Some(&self.api.token_path);
        let options = CallOptions { may_resend, ..CallOptions::once(bounds::CA_REPLY_BYTES) };
        let reply = match self.pool.exchange_with(request, options).await {
            Err(stale @ Fault::Stale(_)) => return Ok(Err(Reason::CaUnreachable.because(stale))),
            reply => reply.or_fail(Reason::CaUnreachable)?,
        };
        let status = reply.status();
        let is_down = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        Reason::CaUnreachable.unless(!is_down, format_args!("HTTP status {status}"))?;
        Ok(Ok(reply))
    }
}

impl Api {
    fn question(&self, signed: &SimpleSignature, tx_id: &str) -> Value {
        let digest = sha256(signed.document.as_bytes());
        let digest = match self.digest_encoding {
            DigestEncoding::Hex => hex::encode(digest),
            DigestEncoding::Base64 => BASE64_STANDARD.encode(digest),
            DigestEncoding::Base64url => BASE64_URL_SAFE_NO_PAD.encode(digest),
        };
        let value = |member: &Member| match member {
            Member::CaTxId => signed.ca_tx_id.clone(),
            Member::TxId => tx_id.to_owned(),
            Member::Signature => signed.signature.clone(),
            Member::SignatureLength => signed.signature.len().to_string(),
            Member::Digest => digest.clone(),
            Member::DigestLength => digest.len().to_string(),
            Member::Fixed(text) => text.clone(),
        };
        self.request.iter().map(|(name, member)| (name, value(member))).collect()
    }

    fn signer(&self, reply: &Response<Bytes>, tx_id: &str) -> Result<Ci, Failure> {
        let status = reply.status();
        let is_ours = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&status);
        Reason::CaCredentials.unless(!is_ours, format_args!("HTTP status {status}"))?;
        let is_verdict = [StatusCode::OK, StatusCode::BAD_REQUEST].contains(&status);
        Reason::CaMalformed.unless(is_verdict, format_args!("HTTP status {status}"))?;

        let members = members(reply)?;
        let member = |name: &String| {
            text(&members, name)
                .ok_or_else(|| Reason::CaMalformed.because(format!("the reply has no {name}")))
        };
        let succeeded = member(&self.reply.code)? == self.success_code && status.is_success();
        Reason::CaRejected.unless(
            succeeded && member(&self.reply.result)?.eq_ignore_ascii_case("true"),
            "the CA did not verify the signature",
        )?;
        Reason::CaMalformed.unless(
            member(&self.reply.tx_id)? == tx_id,
            "the reply's tx_id does not match the request",
        )?;
        member(&self.reply.ci)?.parse().or_fail(Reason::CaMalformed)
    }
}

fn members(reply: &Response<Bytes>) -> Result<Map<String, Value>, Failure> {
    serde_json::from_slice(&charset::unmarked(reply.body()))
        .map_err(|_| Reason::CaMalformed.because("the reply is not a JSON object"))
}

/// CAs differ on whether numbers and booleans are quoted.
fn text(members: &Map<String, Value>, name: &str) -> Option<String> {
    match members.get(name)? {
        Value::String(text) => Some(text.clone()),
        value @ (Value::Bool(_) | Value::Number(_)) => Some(value.to_string()),
        _ => None,
    }
}
