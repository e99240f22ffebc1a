//! Ends a login with a consent or a refusal, on the relay's page or in a provider's app.

use std::sync::Arc;

use jiff::Timestamp;

use super::Relay;
use crate::consent::{Code, Consent, Login, LoginId, Terms};
use crate::history::{Kind, Record};
use crate::provider::Provider;
use crate::refusal::Refusal;

impl Relay {
    /// Returns a login if it is still open, and the relay still serves its service and provider.
    pub async fn live_login(
        &self,
        id: LoginId,
        now: Timestamp,
    ) -> Result<(Login, Arc<Provider>), Refusal> {
        let login = self
            .store
            .login(id)
            .await?
            .filter(|_| !id.has_expired(now))
            .ok_or(Refusal::NoSuchLogin)?;
        let (registry, provider) = (self.registry(), login.parties.provider);
        registry
            .service(&login.parties.client_id)
            .filter(|service| registry.service_not_blocked(service).is_ok())
            .and_then(|service| service.redirect_uri(&login.redirect_uri))
            .ok_or(Refusal::NoSuchLogin)?;
        let is_served =
            registry.institution(provider).is_some() && registry.not_blocked(provider).is_ok();
        let provider = self.setup().providers.get(&provider).filter(|_| is_served).cloned();
        Ok((login, provider.ok_or(Refusal::NoSuchLogin)?))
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

    /// Stores the consent, and returns the code that its recipient exchanges for tokens.
    pub async fn grant(
        &self,
        login: &Login,
        terms: Terms,
        now: Timestamp,
    ) -> Result<Code, Refusal> {
        let mut consent = Consent::new(login.parties.clone(), terms, now);
        let code = Code::random(consent.id);
        consent.code =
            Some(code.pending(&login.redirect_uri, now, self.setup().config.tokens.code_lifetime));
        self.store
            .replace_consent(consent, Some(login.id), self.origin(now, Some(login.tran_id)))
            .await?;
        tracing::info!(tran_id = %login.tran_id, consent_id = %code.consent, "consent granted");
        Ok(code)
    }

    /// Ends the login without a consent, and records why.
    pub async fn deny(
        &self,
        login: &Login,
        refusal: &Refusal,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let mut event = Record::event(
            Kind::ConsentRefused,
            &login.parties,
            self.origin(now, Some(login.tran_id)),
        );
        event.note_refusal(refusal);
        self.store.close_login(login.id, event).await?;
        tracing::info!(tran_id = %login.tran_id, "login ended without a consent: {refusal}");
        Ok(())
    }
}
