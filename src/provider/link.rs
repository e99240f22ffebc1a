//! The provider link's calls other than data calls. docs/providers/link.md specifies them.

use std::sync::Weak;

use bytes::Bytes;
use clap::ValueEnum;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{Method, Request, Response, Uri};
use jiff::Timestamp;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::endpoints::Endpoint;
use super::operation::Operation;
use super::{Provider, data_call};
use crate::bounds;
use crate::call::JSON;
use crate::consent::{Consent, Ground, Login};
use crate::files::charset;
use crate::identity::ResidentNumber;
use crate::ids::{Ci, KnownAs, TranId};
use crate::outbound::{CallOptions, HttpPool};
use crate::refusal::Refusal;
use crate::time::korea;

/// The calls that change nothing at the provider. No other call is ever sent twice by the pool.
const READING_CALLS: [&str; 3] =
    ["/link/v1/membership", "/link/v1/resident-number", "/link/v1/signing-keys"];

pub struct Membership {
    pub is_member: bool,
    /// Why the provider refuses this subject's consent (guideline p. 90).
    pub refusal: Option<Ground>,
}

impl Provider {
    /// Exchanges a login's ticket, and checks that the subject who logged in is the subject that
    /// the recipient named.
    pub async fn confirm_login(
        &self,
        login: &Login,
        ticket: &str,
        tran_id: TranId,
    ) -> Result<(), Refusal> {
        #[derive(Deserialize)]
        struct LoginResult {
            ci: String,
            #[serde(default)]
            under_age: bool,
        }
        let body =
            json!({ "org_code": self.org_code, "session": login.id.to_string(), "ticket": ticket });
        let reply = self.post("/link/v1/login-result", body.to_string(), tran_id).await?;
        if reply.status().is_client_error() {
            return Err(Refusal::LoginFailed);
        }
        match read(&reply)? {
            LoginResult { ci, .. } if ci != login.parties.ci.expose() => Err(Refusal::WrongSubject),
            LoginResult { under_age: true, .. } => Err(Refusal::UnderAge),
            LoginResult { .. } => Ok(()),
        }
    }

    pub async fn membership(
        &self,
        subject: KnownAs<'_>,
        tran_id: TranId,
    ) -> Result<Membership, Refusal> {
        #[derive(Deserialize)]
        struct Told {
            is_member: bool,
            action: Option<String>,
            #[serde(default)]
            ground: Value,
        }
        let body = json!({ "org_code": self.org_code, name_of(subject): subject.expose() });
        let reply = self.post("/link/v1/membership", body.to_string(), tran_id).await?;
        let Told { is_member, action, ground } = read(&reply)?;
        let ground = Ground::from_str(ground.to_string().trim_matches('"'), false);
        match (action.as_deref(), ground) {
            (None, _) => Ok(Membership { is_member, refusal: None }),
            (Some("refuse"), Ok(ground)) => Ok(Membership { is_member, refusal: Some(ground) }),
            _ => Err(Refusal::Unconvertible(
                "`action` must be `refuse` with a valid `ground`".into(),
            )),
        }
    }

    /// 주민등록번호 보유 여부 확인 (guideline p. 30).
    pub async fn holds_number(
        &self,
        number: &ResidentNumber,
        tran_id: TranId,
    ) -> Result<bool, Refusal> {
        #[derive(Deserialize)]
        struct Holding {
            is_held: bool,
        }
        let body = number.in_json("resident_number", &[("org_code", self.org_code.as_str())]);
        let reply = self.post("/link/v1/resident-number", body, tran_id).await?;
        read(&reply).map(|Holding { is_held }| is_held)
    }

    /// 연계정보 전송: the provider stores `ci` for the customer who has this resident registration
    /// number.
    pub async fn deliver_ci(
        &self,
        number: &ResidentNumber,
        ci: &Ci,
        tran_id: TranId,
    ) -> Result<(), Refusal> {
        let others = [("org_code", self.org_code.as_str()), ("ci", ci.expose())];
        let body = number.in_json("resident_number", &others);
        succeeded(&self.post("/link/v1/ci", body, tran_id).await?)
    }

    /// Tells the provider that `consent` was withdrawn. The provider must accept a duplicate
    /// notice.
    ///
    /// This call bypasses the bulkhead and the circuit breakers, so that a hung notice does not
    /// affect data calls.
    pub async fn tell_withdrawal(
        &self,
        consent: &Consent,
        at: Timestamp,
        reason: &str,
        tran_id: TranId,
    ) -> Result<(), Refusal> {
        let body = json!({
            "org_code": self.org_code,
            "consent_id": consent.id.to_string(),
            name_of(consent.known_as()): consent.known_as().expose(),
            "recipient": consent.parties.recipient,
            "client_id": consent.parties.client_id,
            "withdrawn_at": korea::rfc3339(at),
            "reason": reason,
        });
        self.is_open(Timestamp::now())?;
        let request = self.link_request("/link/v1/withdrawal", body.to_string(), tran_id);
        let mut outcome = Ok(());
        for endpoint in self.link.iter() {
            outcome = self.probe(endpoint, request.clone()).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome.map_err(Refusal::ProviderDown)
    }

    /// Runs a health check of every address periodically, as long as the provider is configured.
    pub async fn watch_health(provider: Weak<Self>) {
        while let Some(provider) =
            provider.upgrade().filter(|p| !p.config.health_interval.is_zero())
        {
            let over_http =
                join_all(provider.link.iter().map(|endpoint| provider.check_health(endpoint)));
            let (code, timeout) = (provider.org_code, provider.config.timeout);
            let link_tests =
                provider.mapped.iter().map(|mapped| mapped.check_health(code, timeout));
            tokio::join!(over_http, join_all(link_tests));
            let interval = provider.config.health_interval;
            drop(provider);
            tokio::time::sleep(interval).await;
        }
    }

    async fn check_health(&self, endpoint: &Endpoint<HttpPool>) {
        let mut request = Request::new(Bytes::new());
        *request.uri_mut() = Uri::from_static("/link/v1/health");
        let failure = self.probe(endpoint, request).await.err();
        endpoint.note_health(self.org_code, failure);
    }

    /// Makes a call and ignores the reply body. On failure, returns the cause.
    pub(super) async fn probe(
        &self,
        endpoint: &Endpoint<HttpPool>,
        request: Request<Bytes>,
    ) -> Result<(), String> {
        let asking = endpoint.transport.exchange(request, bounds::LINK_REPLY_BYTES);
        match tokio::time::timeout_at(self.deadline(), asking).await {
            Ok(Ok(reply)) if reply.status().is_success() => Ok(()),
            Ok(Ok(reply)) => Err(format!("the provider answered HTTP {}", reply.status().as_u16())),
            Ok(Err(fault)) => Err(fault.to_string()),
            Err(_) => Err("the provider did not answer in time".to_owned()),
        }
    }

    fn link_request(
        &self,
        path: &'static str,
        body: impl Into<Bytes>,
        tran_id: TranId,
    ) -> Request<Bytes> {
        let mut request = Request::new(body.into());
        (*request.method_mut(), *request.uri_mut()) = (Method::POST, Uri::from_static(path));
        request.headers_mut().insert(CONTENT_TYPE, JSON);
        request.headers_mut().insert(&self.trace_header, data_call::header(tran_id.as_str()));
        request
    }

    pub(super) async fn post(
        &self,
        path: &'static str,
        body: impl Into<Bytes>,
        tran_id: TranId,
    ) -> Result<Response<Bytes>, Refusal> {
        let request = self.link_request(path, body, tran_id);
        let deadline = self.deadline();
        let operation = Operation::Link(path);
        let _permits = self.bulkhead.acquire(operation, false, deadline).await?;
        let options = CallOptions {
            max_reply_bytes: bounds::LINK_REPLY_BYTES,
            may_resend: READING_CALLS.contains(&path)
                && self.config.resend_data_calls != Some(false),
            connect_timeout: self.connect_timeout(&self.config.endpoints),
        };
        let exchange = |pool| {
            HttpPool::lend(pool, request.clone(), options)
                .map(|it| data_call::reached(it?, |_| false))
        };
        let (reply, lent) = self.link.call(operation, deadline, exchange).await?;
        lent.give_back(data_call::check_echo(&reply, &self.trace_header, tran_id)?);
        Ok(reply)
    }
}

fn name_of(subject: KnownAs) -> &'static str {
    match subject {
        KnownAs::Ci(_) => "ci",
        KnownAs::Own(_) => "user_id",
    }
}

fn succeeded(reply: &Response<Bytes>) -> Result<(), Refusal> {
    if !reply.status().is_success() {
        let status = reply.status().as_u16();
        return Err(Refusal::ProviderDown(format!("the provider link answered HTTP {status}")));
    }
    Ok(())
}

pub(super) fn read<T: DeserializeOwned>(reply: &Response<Bytes>) -> Result<T, Refusal> {
    succeeded(reply)?;
    // serde's error is discarded, because it could quote a value.
    serde_json::from_slice(&charset::unmarked(reply.body())).map_err(|_| {
        Refusal::Unconvertible("the reply is not in the provider link's format".to_owned())
    })
}
