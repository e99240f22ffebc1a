//! [`Store`] on any engine: consents, their nonces, and logins.

use std::sync::Arc;

use async_trait::async_trait;
use jiff::civil::Date;

use super::tables::{ATTEMPTS, LATEST, LOGINS, NONCES};
use super::{Engine, Failure, Transaction, consents};
use crate::bounds;
use crate::consent::{Attempts, Change, Consent, Evidence, Login, LoginId, Parties, Step};
use crate::history::{Origin, Record};
use crate::ids::{ConsentId, OrgCode};
use crate::keys::store_keys::Fingerprint;
use crate::refusal::Refusal;
use crate::store::Store;

#[async_trait]
impl<E: Engine> Store for E {
    async fn latest_consent(&self, parties: &Parties) -> Result<Option<Arc<Consent>>, Refusal> {
        match self.get(&LATEST, &consents::parties_key(parties)).await? {
            Some(id) => self.consent(id).await,
            None => Ok(None),
        }
    }

    async fn consents_of(&self, subject: Fingerprint) -> Result<Vec<Consent>, Refusal> {
        self.read_blocking(move |source, store_keys| {
            consents::of_subject(source, store_keys, subject)
        })
        .await
    }

    async fn replace_consent(
        &self,
        consent: Consent,
        from: Option<(Login, Step)>,
        origin: Origin,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| {
            if let Some((login, step)) = from {
                let changed = login.step.consent();
                advance(batch, login, step)?;
                changed
                    .map(|id| consents::expect_in_force(batch, id, &consent, origin))
                    .transpose()?;
            }
            consents::replace(batch, consent, origin)
        })
        .await
    }

    async fn replace_signed_consent(
        &self,
        consent: Consent,
        evidence: Evidence,
        origin: Origin,
    ) -> Result<(), Refusal> {
        self.transact(move |batch| consents::replace_signed(batch, consent, &evidence, origin))
            .await
    }

    async fn is_spent(&self, nonce: Fingerprint) -> Result<bool, Refusal> {
        Ok(self.get(&NONCES, &nonce.0).await?.is_some())
    }

    async fn change_consent(
        &self,
        id: ConsentId,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal> {
        self.transact(move |batch| consents::change(batch, id, &change, origin)).await
    }

    async fn change_latest_consent(
        &self,
        parties: &Parties,
        change: Change,
        origin: Origin,
    ) -> Result<Consent, Refusal> {
        let key = consents::parties_key(parties);
        self.transact(move |batch| {
            let id = batch.get(&LATEST, &key)?.ok_or(Refusal::NoSuchConsent)?;
            consents::change(batch, id, &change, origin)
        })
        .await
    }

    async fn withdraw_held(&self, held: &Consent, origin: Origin) -> Result<Consent, Refusal> {
        let (id, key) = (held.id, consents::parties_key(&held.parties));
        self.transact(move |batch| consents::withdraw_held(batch, id, &key, origin)).await
    }

    async fn open_login(&self, login: Login) -> Result<(), Refusal> {
        self.transact(move |batch| batch.put(&LOGINS, &login.id.0, &login)).await
    }

    async fn login(&self, id: LoginId) -> Result<Option<Login>, Refusal> {
        self.get(&LOGINS, &id.0).await
    }

    async fn advance_login(&self, login: Login, step: Step) -> Result<(), Refusal> {
        self.transact(move |batch| advance(batch, login, step)).await
    }

    async fn reserve_sequence(
        &self,
        provider: OrgCode,
        day: Date,
    ) -> Result<std::ops::Range<u32>, Refusal> {
        let key = format!("sequence/{provider}/{day}").into_bytes();
        // Kept for one more day, since a call from before midnight may still need a number.
        let kept_until = day.tomorrow().unwrap_or(day);
        self.transact(move |batch| {
            let most = u32::MAX / bounds::SEQUENCE_BLOCK;
            let blocks = Attempts::and_one(batch.get(&ATTEMPTS, &key)?, kept_until, most);
            let blocks = blocks.ok_or(Refusal::Overloaded)?;
            batch.put(&ATTEMPTS, &key, &blocks)?;
            let end = blocks.count * bounds::SEQUENCE_BLOCK;
            Ok(end - bounds::SEQUENCE_BLOCK..end)
        })
        .await
    }

    async fn spend_attempt(
        &self,
        key: Fingerprint,
        today: Date,
        most: u32,
    ) -> Result<bool, Refusal> {
        self.transact(move |batch| {
            let made = Attempts::and_one(batch.get(&ATTEMPTS, &key.0)?, today, most);
            made.map_or(Ok(false), |made| batch.put(&ATTEMPTS, &key.0, &made).map(|()| true))
        })
        .await
    }

    async fn deny_login(&self, login: Login, step: Step, event: Record) -> Result<(), Refusal> {
        self.transact(move |batch| advance(batch, login, step).map(|()| batch.record(&event))).await
    }
}

fn advance(batch: &mut Transaction, login: Login, step: Step) -> Result<(), Failure> {
    let key = login.id.0;
    batch
        .get(&LOGINS, &key)?
        .filter(|stored| stored.step == login.step)
        .ok_or(Refusal::NoSuchLogin)?;
    batch.put(&LOGINS, &key, &Login { step, ..login })
}
