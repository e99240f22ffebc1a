//! Converts a resident registration number to a CI for the provider (guideline p. 30).
//!
//! Each step is recorded before the next step starts. No record contains the number.

use jiff::Timestamp;

use super::Relay;
use crate::consent::{Login, Outcome, Parties};
use crate::history::{Kind, Record};
use crate::identity::{Agency, ResidentNumber, check_subject};
use crate::provider::Provider;
use crate::refusal::{Refusal, Stage};
use crate::time::korea;

impl Relay {
    /// The subject must have agreed to the use of the number. The number is wiped from memory
    /// before this returns.
    pub async fn convert(
        &self,
        number: ResidentNumber,
        login: &Login,
        provider: &Provider,
    ) -> Result<Outcome, Refusal> {
        let (setup, started) = (self.setup(), tokio::time::Instant::now());
        let agency = setup.agency.as_ref().ok_or(Refusal::NoSuchLogin)?;
        self.store.record(&self.event(Kind::NumberConsented, login), None).await?;

        let outcome = if self.spend_attempt(&login.parties, agency).await? {
            self.try_number(number, login, provider, agency).await?
        } else {
            let mut event = self.conversion("too_many_attempts", login);
            event.stage = Some(Stage::Limits);
            self.store.record(&event, None).await?;
            Outcome::TooManyAttempts
        };
        tracing::info!(tran_id = %login.tran_id, ?outcome, "a subject entered a resident registration number");
        if outcome == Outcome::NotHeld {
            tokio::time::sleep_until(started + agency.config.miss_time).await;
        }
        Ok(outcome)
    }

    async fn spend_attempt(&self, parties: &Parties, agency: &Agency) -> Result<bool, Refusal> {
        let (today, config) = (korea::date(Timestamp::now()), &agency.config);
        let service = [parties.client_id.as_str(), parties.provider.as_str()];
        for (subject, most) in
            [(parties.ci.expose(), config.attempts_per_subject), ("", config.attempts_per_service)]
        {
            let key = self.store_keys.fingerprint("attempts", service.into_iter().chain([subject]));
            if !self.store.spend_attempt(key, today, most.get()).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn try_number(
        &self,
        number: ResidentNumber,
        login: &Login,
        provider: &Provider,
        agency: &Agency,
    ) -> Result<Outcome, Refusal> {
        let end =
            async |event: Record, outcome| self.store.record(&event, None).await.map(|()| outcome);
        let fail = async |mut event: Record, stage, cause: String| {
            tracing::warn!(tran_id = %login.tran_id, "a resident registration number was not converted to a CI: {cause}");
            event.stage = Some(stage);
            end(event, Outcome::Unavailable).await
        };
        let step = |name| self.conversion(name, login);
        // The event for an outgoing call has that call's transaction id, so that the other party's
        // records can be found.
        let made = |name, tran_id| Record { tran_id: Some(tran_id), ..step(name) };
        let new_id = || self.setup().new_tran_id();

        let id = new_id();
        match provider.holds_number(&number, id).await {
            Ok(true) => {}
            Ok(false) => return end(made("not_held", id), Outcome::NotHeld).await,
            Err(refusal) => {
                return fail(made("provider_failed", id), Stage::Provider, refusal.to_string())
                    .await;
            }
        }

        let id = new_id();
        let ci = match agency.convert(&number, provider.org_code, id).await {
            Ok(Some(ci)) => ci,
            Ok(None) => return end(made("unknown_number", id), Outcome::NotHeld).await,
            Err(error) => {
                let cause = format!("the call to the identity agency failed: {error:#}");
                return fail(made("agency_failed", id), Stage::Identity, cause).await;
            }
        };
        // These records name the subject of the generated CI, even if that is a different person.
        let subject = Some(self.store_keys.subject(&ci));
        self.store.record(&Record { subject, ..made("generated", id) }, None).await?;
        if check_subject(&ci, &login.parties.ci).is_err() {
            return end(Record { subject, ..step("discarded") }, Outcome::NotHeld).await;
        }

        let id = new_id();
        match provider.deliver_ci(&number, &ci, id).await {
            Ok(()) => end(made("delivered", id), Outcome::Converted).await,
            Err(refusal) => {
                fail(made("delivery_failed", id), Stage::Provider, refusal.to_string()).await
            }
        }
    }

    fn event(&self, kind: Kind, login: &Login) -> Record {
        Record::event(kind, &login.parties, self.origin(Timestamp::now(), Some(login.tran_id)))
    }

    fn conversion(&self, step: &'static str, login: &Login) -> Record {
        Record { reason: Some(step.into()), ..self.event(Kind::CiConversion, login) }
    }
}
