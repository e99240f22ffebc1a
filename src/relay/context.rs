//! The state of one call: the setup and registry that check the call, and its history record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::{Relay, Reply, Setup};
use crate::call::{Call, Proof};
use crate::catalogue::Codes;
use crate::consent::Consent;
use crate::history::{Origin, Record};
use crate::ids::{ApiCode, OrgCode};
use crate::limits::{Settlement, Traffic};
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::{Caller, Institution, Registry, Service};
use crate::telemetry::metrics::METRICS;
use crate::token::Claims;

pub struct CallContext<'a> {
    pub relay: &'a Relay,
    pub setup: &'a Setup,
    pub registry: &'a Registry,
    pub call: &'a Call,
    pub record: Record,
    pub(super) at_provider: Duration,
    pub(super) slot: Option<Settlement>,
}

impl<'a> CallContext<'a> {
    pub(super) fn new(
        relay: &'a Relay,
        setup: &'a Setup,
        registry: &'a Registry,
        call: &'a Call,
    ) -> Self {
        let record =
            Record { time: call.now, source_address: Some(call.peer.ip), ..Record::default() };
        Self { relay, setup, registry, call, record, at_provider: Duration::ZERO, slot: None }
    }

    pub fn codes(&self) -> &'a Codes {
        &self.setup.catalogue.codes
    }

    pub fn origin(&self) -> Origin {
        self.relay.origin(self.call.now, self.record.tran_id)
    }

    /// A provider that is both configured and registered.
    pub fn provider(&mut self, code: OrgCode) -> Result<(&'a Provider, &'a Institution), Refusal> {
        let found =
            self.setup.providers.get(&code).map(Arc::as_ref).zip(self.registry.institution(code));
        let found = found.ok_or(Refusal::UnknownProvider)?;
        self.record.provider = Some(code);
        self.registry.not_blocked(code).map(|()| found)
    }

    /// Counts a call that needs no consent against the rate limits.
    pub fn spend(&self, service: &Service, provider: &Provider) -> Result<(), Refusal> {
        let traffic =
            |api| Traffic { service: &service.client_id, api, provider: provider.org_code };
        self.record
            .api_code
            .map_or(Ok(()), |api| self.setup.limits.spend(traffic(api), self.call.now))
    }

    /// The consent of a token that is genuine, unexpired and issued to `caller`.
    pub async fn consent_of(
        &mut self,
        token: &str,
        caller: Caller<'_>,
    ) -> Result<(Arc<Consent>, Claims), Refusal> {
        let now = self.call.now;
        let at = if self.setup.dialect.tells_ending_first { Timestamp::MIN } else { now };
        let (consent, claims) = self.consent_as_at(token, caller, at).await?;
        if now.as_second() >= claims.exp {
            return consent.in_force(now).and(Err(Refusal::TokenExpired));
        }
        Ok((consent, claims))
    }

    /// Like [`Self::consent_of`], but checks the token's expiry against the time `at`.
    pub async fn consent_as_at(
        &mut self,
        token: &str,
        caller: Caller<'_>,
        at: Timestamp,
    ) -> Result<(Arc<Consent>, Claims), Refusal> {
        let claims = self.setup.issuer.verify(token, at)?;
        (self.record.token_id, self.record.consent_id) = (Some(claims.jti), Some(claims.csi));
        if claims.aud != caller.org_code() {
            return Err(Refusal::SerialMismatch);
        }
        let consent = self.relay.store.consent(claims.csi).await?.ok_or(Refusal::TokenInvalid)?;
        self.record.client_id = Some(consent.parties.client_id.clone());
        self.record.subject = Some(consent.parties.subject);
        caller.service_of_token(&consent.parties.client_id)?;
        Ok((consent, claims))
    }

    /// Marks a call that came over a leased line without a certificate. If the call is refused, the
    /// refusal's reason replaces the mark.
    pub(super) fn note_exemption(&mut self) {
        if let (Proof::LeasedLine(_), Some(caller)) = (&self.call.peer.proof, self.record.caller) {
            self.record.reason = Some("leased_line".into());
            METRICS.exempt_calls.with_label_values(&[caller.as_str()]).inc();
        }
    }

    /// Limits a wait for other parties to the time left before the regime's deadline.
    pub fn in_time<T, F: Future<Output = Result<T, Refusal>>>(
        setup: &Setup,
        call: &Call,
        work: F,
    ) -> impl Future<Output = Result<T, Refusal>> + use<T, F> {
        let deadline = setup.dialect.deadline.map(|most| (call.started + most).into());
        async move {
            let Some(deadline) = deadline else { return work.await };
            tokio::time::timeout_at(deadline, work).await.unwrap_or(Err(Refusal::Late))
        }
    }

    /// Runs a call on a provider link, and counts the wait as the provider's time, not the relay's.
    pub async fn ask_provider<T>(
        &mut self,
        asking: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let asked_at = Instant::now();
        let answer = Self::in_time(self.setup, self.call, asking).await;
        self.at_provider += asked_at.elapsed();
        answer
    }

    /// Writes the record, and returns after the fsync.
    pub(super) async fn commit(&mut self, reply: &Reply) -> Result<(), Refusal> {
        // A call with an invalid token still counts in a service's statistics, if the caller has
        // only one credential for the provider.
        if let Record { client_id: None, provider: Some(provider), caller: Some(caller), .. } =
            self.record
        {
            self.record.client_id = self.registry.sole_credential(caller, provider).cloned();
        }
        self.record.status = Some(reply.response.status().as_u16());
        self.record.rsp_code = Some(reply.code);
        self.record.note_times(self.call.started.elapsed(), self.at_provider);
        self.relay.store.record(&self.record, self.slot.take()).await?;

        let Record { provider, api_code, tran_id, .. } = &self.record;
        let provider = provider.as_ref().map_or("", OrgCode::as_str);
        let api = api_code.as_ref().map_or("", ApiCode::as_str);
        METRICS.calls.with_label_values(&[provider, api, &reply.code]).inc();
        METRICS
            .relay_seconds
            .observe(self.call.started.elapsed().saturating_sub(self.at_provider).as_secs_f64());
        tracing::debug!(
            tran_id = tran_id.map(tracing::field::display),
            provider,
            api,
            rsp_code = &*reply.code,
            "answered"
        );
        Ok(())
    }

    /// Notes why an identified institution is refused: in the record, the metrics and the log.
    pub fn note_refusal(&mut self, refusal: &Refusal) {
        self.record.note_refusal(refusal);
        let (stage, reason) = refusal.reason();
        METRICS.refusals.with_label_values(&[stage.as_str(), reason]).inc();
        if refusal.is_failure() {
            let provider = self.record.provider.as_ref().map_or("", OrgCode::as_str);
            METRICS.failures.with_label_values(&[provider]).inc();
        }
        let shown = |code: Option<OrgCode>| code.map(tracing::field::display);
        let (caller, provider) = (shown(self.record.caller), shown(self.record.provider));
        let tran_id = self.record.tran_id.map(tracing::field::display);
        let api = self.record.api_code.map(tracing::field::display);
        if matches!(refusal, Refusal::Overloaded | Refusal::NoMemory) {
            // A warning for each call would add to the overload.
            tracing::debug!(tran_id, caller, provider, api, reason, "failed: {refusal}");
        } else if refusal.is_internal() {
            tracing::warn!(tran_id, caller, provider, api, reason, "failed: {refusal}");
        } else {
            tracing::info!(tran_id, caller, provider, api, reason, "refused: {refusal}");
        }
    }
}
