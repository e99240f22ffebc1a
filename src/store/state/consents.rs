//! The operations on consents, with their indexes and their events.

use super::tables::{BY_SUBJECT, CONSENTS, EVIDENCE, LATEST, NONCES};
use super::transaction::{Failure, Transaction};
use super::{Source, figures, outbox};
use crate::consent::{Cause, Change, Consent, Evidence, Ground, Parties, REVOKED_BY_RECIPIENT};
use crate::history::{Kind, Origin, Record};
use crate::ids::ConsentId;
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::outbox::{OutboxEntry, OutboxMessage};
use crate::refusal::Refusal;

pub fn parties_key(parties: &Parties) -> Vec<u8> {
    let (provider, service) = (parties.provider.as_str(), parties.client_id.as_str());
    [&parties.subject.0, provider.as_bytes(), b"/", service.as_bytes()].concat()
}

pub fn replace(
    batch: &mut Transaction,
    mut consent: Consent,
    origin: Origin,
) -> Result<(), Failure> {
    batch.put(&BY_SUBJECT, &[consent.parties.subject.0, consent.id.0].concat(), &())?;
    // A consent that is refused from the start does not replace the previous consent.
    if let Some(Cause::Refused(ground)) = consent.cause() {
        batch.record(&ground_event(Kind::ConsentRefused, &consent, *ground, origin));
        return save(batch, &consent);
    }
    let key = parties_key(&consent.parties);
    let mut kind = Kind::ConsentGranted;
    if let Some(mut earlier) = latest(batch, &key)? {
        consent.follow(&earlier);
        consent.inherit_suspensions(&earlier, origin.now);
        if earlier.in_force(origin.now).is_ok() {
            kind = Kind::ConsentChanged;
            earlier.end(Cause::ReplacedBy(consent.id), origin.now);
            save(batch, &earlier)?;
        }
    }
    save(batch, &consent)?;
    batch.put(&LATEST, &key, &consent.id)?;
    batch.record(&event(kind, &consent, origin));
    for (_, inherited) in consent.suspensions() {
        let event = ground_event(Kind::ConsentSuspended, &consent, inherited.ground, origin);
        batch.record(&Record { tran_id: None, cause: Some(origin.tran_id), ..event });
    }
    Ok(())
}

/// Fails if the consent `id`, which `next` is about to change, has ended. Otherwise an old page could
/// undo a withdrawal that was answered a moment before.
pub fn expect_in_force(
    batch: &Transaction,
    id: ConsentId,
    next: &Consent,
    origin: Origin,
) -> Result<(), Failure> {
    let latest = latest(batch, &parties_key(&next.parties))?;
    let is_in_force = latest.is_some_and(|it| it.id == id && it.in_force(origin.now).is_ok());
    if is_in_force { Ok(()) } else { Err(Refusal::NoSuchLogin.into()) }
}

/// `key` is the [`parties_key`] of consent `id`.
pub fn withdraw_held(
    batch: &mut Transaction,
    id: ConsentId,
    key: &[u8],
    origin: Origin,
) -> Result<Consent, Failure> {
    // The latest consent first, as in `replace`, so that the two operations cannot deadlock.
    let latest = latest(batch, key)?;
    let held = batch.get(&CONSENTS, &id.0)?.ok_or(Refusal::TokenInvalid)?;
    let target = match latest {
        Some(latest) if held.stands_for(&latest) => latest.id,
        // The subject must not be told that transfers have stopped.
        Some(latest) if latest.id != id && held.ending.is_none() => {
            return Err(Refusal::TokenRetired.into());
        }
        _ => id,
    };
    change(batch, target, &Change::Withdraw { reason: REVOKED_BY_RECIPIENT.to_owned() }, origin)
}

pub fn replace_signed(
    batch: &mut Transaction,
    consent: Consent,
    evidence: &Evidence,
    origin: Origin,
) -> Result<(), Failure> {
    for nonce in &evidence.nonces {
        if batch.get(&NONCES, &nonce.0)?.is_some() {
            return Err(Refusal::replayed().into());
        }
        batch.put(&NONCES, &nonce.0, &consent.id)?;
    }
    batch.put(&EVIDENCE, &consent.id.0, evidence)?;
    replace(batch, consent, origin)
}

pub fn change(
    batch: &mut Transaction,
    id: ConsentId,
    change: &Change,
    origin: Origin,
) -> Result<Consent, Failure> {
    let mut consent = batch.get(&CONSENTS, &id.0)?.ok_or(Refusal::TokenInvalid)?;
    consent.apply(change, origin.now)?;
    save(batch, &consent)?;
    match change {
        Change::Withdraw { reason } => {
            let notice =
                OutboxMessage::Withdrawal { provider: consent.parties.provider, consent: id };
            outbox::post(batch, &[OutboxEntry::new(notice, origin.now)])?;
            let reason = Some(reason.clone().into());
            batch.record(&Record { reason, ..event(Kind::ConsentWithdrawn, &consent, origin) });
        }
        Change::Suspend(_, ground) => {
            batch.record(&ground_event(Kind::ConsentSuspended, &consent, *ground, origin));
        }
        Change::Resume(_) => batch.record(&event(Kind::ConsentResumed, &consent, origin)),
        Change::Refuse(ground) => {
            batch.record(&ground_event(Kind::ConsentRefused, &consent, *ground, origin));
        }
        Change::AddThirdPartyConsent(_)
        | Change::RedeemCode { .. }
        | Change::OfferCode { .. }
        | Change::NoteUse(_)
        | Change::RotateTokens { .. }
        | Change::Renew { .. } => {}
    }
    Ok(consent)
}

/// Removes a consent whose retention period has ended, with its evidence and index entries.
pub fn remove(batch: &mut Transaction, consent: &Consent) -> Result<(), Failure> {
    let key = parties_key(&consent.parties);
    if batch.get(&LATEST, &key)? == Some(consent.id) {
        batch.delete(&LATEST, &key);
    }
    batch.delete(&BY_SUBJECT, &[consent.parties.subject.0, consent.id.0].concat());
    batch.delete(&EVIDENCE, &consent.id.0);
    batch.delete(&CONSENTS, &consent.id.0);
    Ok(())
}

/// Oldest first.
pub fn of_subject(
    source: &dyn Source,
    store_keys: &StoreKeys,
    subject: Fingerprint,
) -> anyhow::Result<Vec<Consent>> {
    let mut consents = Vec::new();
    for entry in source.entries_from(BY_SUBJECT.name, &subject.0) {
        let (key, _) = entry?;
        let Some(id) = key.strip_prefix(&subject.0) else { break };
        consents.extend(source.get(&CONSENTS, id, store_keys)?);
    }
    consents.sort_by_key(|consent| consent.granted_at);
    Ok(consents)
}

fn latest(batch: &Transaction, parties_key: &[u8]) -> Result<Option<Consent>, Failure> {
    match batch.get(&LATEST, parties_key)? {
        Some(id) => batch.get(&CONSENTS, &id.0),
        None => Ok(None),
    }
}

/// Stores `consent`, and updates the count of consents in force.
fn save(batch: &mut Transaction, consent: &Consent) -> Result<(), Failure> {
    let before = batch.get(&CONSENTS, &consent.id.0)?;
    figures::recount_in_force(batch, before.as_ref(), consent)?;
    batch.put(&CONSENTS, &consent.id.0, consent)
}

fn event(kind: Kind, consent: &Consent, origin: Origin) -> Record {
    Record { consent_id: Some(consent.id), ..Record::event(kind, &consent.parties, origin) }
}

fn ground_event(kind: Kind, consent: &Consent, ground: Ground, origin: Origin) -> Record {
    Record { reason: Some(ground.name().into()), ..event(kind, consent, origin) }
}
