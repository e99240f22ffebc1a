//! Ends a login with a consent or a refusal, on the relay's page or in a provider's app.

use std::sync::Arc;

use jiff::Timestamp;
use url::Url;

use super::Relay;
use crate::bounds;
use crate::consent::{Code, Consent, Login, LoginId, PendingCode, Receipt, Step, Terms};
use crate::history::{Kind, Record};
use crate::ids::ConsentId;
use crate::provider::Provider;
use crate::refusal::Refusal;

impl Relay {
    /// Returns a login if it is still open, and the relay still serves its service and provider.
    pub async fn live_login(
        &self,
        id: LoginId,
        now: Timestamp,
    ) -> Result<(Login, Arc<Provider>), Refusal> {
        let login = self.unexpired_login(id, now).await?;
        let provider = self.provider_of(&login)?;
        Ok((login, provider))
    }

    /// Like [`Self::live_login`], whatever has become of the provider.
    pub async fn unexpired_login(&self, id: LoginId, now: Timestamp) -> Result<Login, Refusal> {
        let login = self.store.login(id).await?.filter(|_| !id.has_expired(now));
        let (login, registry) = (login.ok_or(Refusal::NoSuchLogin)?, self.registry());
        registry
            .service(&login.parties.client_id)
            .filter(|service| registry.service_not_blocked(service).is_ok())
            .and_then(|service| service.redirect_uri(&login.redirect_uri))
            .ok_or(Refusal::NoSuchLogin)?;
        Ok(login)
    }

    pub fn provider_of(&self, login: &Login) -> Result<Arc<Provider>, Refusal> {
        let (registry, code) = (self.registry(), login.parties.provider);
        let is_served = registry.institution(code).is_some() && registry.not_blocked(code).is_ok();
        let provider = self.setup().providers.get(&code).filter(|_| is_served).cloned();
        provider.ok_or(Refusal::NoSuchLogin)
    }

    /// The terms that a new consent from this login would replace.
    pub async fn earlier_terms(
        &self,
        login: &Login,
        now: Timestamp,
    ) -> Result<Option<Terms>, Refusal> {
        let latest = self.store.latest_consent(&login.parties).await?;
        Ok(latest
            .filter(|consent| consent.in_force(now).is_ok())
            .map(|consent| consent.terms.clone()))
    }

    /// Stores the consent, and returns the code that its recipient exchanges for tokens. Fails with
    /// [`Refusal::NoSuchLogin`] if another request has changed the login first.
    pub async fn grant(
        &self,
        login: &Login,
        terms: Terms,
        now: Timestamp,
    ) -> Result<Code, Refusal> {
        let mut consent = Consent::new(login.parties.clone(), terms, now);
        let code = Code::next(&consent, login.id, &self.store_keys);
        (consent.code, consent.receipt) =
            (Some(self.pending(&code, login, now)), Receipt::unused());
        let from = Some((login.clone(), login.step.agreed(consent.id)?));
        self.store.replace_consent(consent, from, self.origin(now, Some(login.tran_id))).await?;
        tracing::info!(tran_id = %login.tran_id, consent_id = %code.consent, "consent granted");
        Ok(code)
    }

    /// A code that works for the consent `id`, which `login` gave earlier.
    pub async fn grant_again(
        &self,
        login: &Login,
        id: ConsentId,
        now: Timestamp,
    ) -> Result<Code, Refusal> {
        for _ in 0..bounds::STEP_ATTEMPTS {
            let consent = self.store.consent(id).await?.ok_or(Refusal::NoSuchLogin)?;
            let code = Code::next(&consent, login.id, &self.store_keys);
            let offer = consent.code_offer(self.pending(&code, login, now));
            match self.store.change_consent(id, offer, self.origin(now, Some(login.tran_id))).await
            {
                Err(Refusal::BadCode) => {}
                offered => return offered.map(|_| code),
            }
        }
        Err(Refusal::Overloaded)
    }

    /// Ends the login without a consent, and records why. `callback` tells the recipient.
    pub async fn deny(
        &self,
        login: &Login,
        refusal: &Refusal,
        callback: &Url,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let origin = self.origin(now, Some(login.tran_id));
        let mut event = Record::event(Kind::ConsentRefused, &login.parties, origin);
        event.note_refusal(refusal);
        let step = Step::Denied {
            browser: login.step.browser(),
            callback: callback.to_string(),
            is_cancelled: *refusal == Refusal::Cancelled,
        };
        self.store.deny_login(login.clone(), step, event).await?;
        tracing::info!(tran_id = %login.tran_id, "login ended without a consent: {refusal}");
        Ok(())
    }

    fn pending(&self, code: &Code, login: &Login, now: Timestamp) -> PendingCode {
        code.pending(&login.redirect_uri, now, self.setup().config.tokens.code_lifetime)
    }
}

/// `None` if another request changed the login first.
pub fn unless_overtaken<T>(outcome: Result<T, Refusal>) -> Result<Option<T>, Refusal> {
    match outcome {
        Err(Refusal::NoSuchLogin) => Ok(None),
        outcome => outcome.map(Some),
    }
}
