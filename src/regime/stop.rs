//! A provider refuses, suspends or resumes a consent (guideline p. 90), in either regime. The contract
//! is in docs/providers/link.md.

use clap::ValueEnum;
use http::Method;

use crate::call::fields::Fields;
use crate::consent::{Cause, Change, Consent, Ground, Owner};
use crate::files::charset;
use crate::ids::Ci;
use crate::refusal::{Refusal, Stage};
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};

pub const PATH: &str = "/link/v1/stop";

/// A repeat succeeds, and changes nothing.
pub async fn answer(provider: Caller<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    cx.call.expect(&Method::POST)?;
    let fields = Fields::from_json_without_null(cx.call.json()?)?;
    let is_own = |consent: &Consent| consent.parties.provider == provider.org_code();
    let store = &cx.relay.store;
    let (mut changed, mut is_suspended) = (0, false);
    let mut count = |outcome: (bool, bool)| {
        changed += usize::from(outcome.0);
        is_suspended |= outcome.1;
    };
    if fields.get("consent_id").is_none() && fields.get("ci").is_some() {
        change(&fields)?;
        let subject = cx.relay.store_keys.subject(&fields.parse::<Ci>("ci")?);
        cx.record.subject = Some(subject);
        let mut consents = store.consents_of(subject).await?;
        consents.retain(is_own);
        // One for each service is enough to find that service's latest consent.
        consents.sort_by(|a, b| a.parties.client_id.cmp(&b.parties.client_id));
        consents.dedup_by(|a, b| a.parties.client_id == b.parties.client_id);
        for consent in &consents {
            match apply(consent, change(&fields)?, cx).await {
                // This consent has ended already.
                Err(refusal) if matches!(refusal.reason().0, Stage::Token | Stage::Consent) => {}
                outcome => count(outcome?),
            }
        }
    } else {
        let (id, change) = (fields.parse("consent_id")?, change(&fields)?);
        let named =
            store.consent(id).await?.filter(|it| is_own(it)).ok_or(Refusal::NoSuchConsent)?;
        cx.record.note_consent(&named);
        // A repeated refusal must not end a consent that the subject has given since.
        let is_repeat = matches!(change, Change::Refuse(_))
            && was_refused(&named, &store.consents_of(named.parties.subject).await?);
        if !is_repeat {
            count(apply(&named, change, cx).await?);
        }
    }
    let members =
        [("changed_cnt", changed.to_string()), ("is_suspended", is_suspended.to_string())];
    Ok(Reply::success(cx.codes(), members.map(|(name, value)| (name.to_owned(), value.into()))))
}

/// The refusal or suspension that the provider's error reply to a data call reports.
pub fn in_reply(reply: &[u8]) -> Option<Change> {
    let reply = &charset::unmarked(reply);
    let change = change(&Fields::from_json(reply).ok()?).ok()?;
    (!matches!(change, Change::Resume(_))).then_some(change)
}

/// Changes the latest consent between the parties of `named`: a changed consent inherits a suspension,
/// and the provider may never have seen its id. Returns whether anything changed, and whether the
/// consent is then suspended.
async fn apply(
    named: &Consent,
    change: Change,
    cx: &mut CallContext<'_>,
) -> Result<(bool, bool), Refusal> {
    let (store, is_refusal) = (&cx.relay.store, matches!(change, Change::Refuse(_)));
    let is_suspended =
        |consent: &Consent| consent.ending.is_none() && consent.suspension().is_some();
    match store.change_latest_consent(&named.parties, change, cx.origin()).await {
        Ok(changed) => {
            cx.record.note_consent(&changed);
            Ok((true, is_suspended(&changed)))
        }
        Err(Refusal::ConsentRefused(_)) if is_refusal => Ok((false, false)),
        Err(Refusal::ConsentSuspended(_) | Refusal::NothingToResume) => {
            let latest = store.latest_consent(&named.parties).await?;
            Ok((false, latest.is_some_and(|it| is_suspended(&it))))
        }
        Err(refusal) => Err(refusal),
    }
}

/// Whether `named`, or the consent that it was changed into, has been refused.
fn was_refused(named: &Consent, all: &[Consent]) -> bool {
    let changed_into = |consent: &&Consent| {
        let Some(Cause::ReplacedBy(next)) = consent.cause() else { return None };
        all.iter().find(|it| it.id == *next)
    };
    std::iter::successors(Some(named), changed_into)
        .any(|consent| matches!(consent.cause(), Some(Cause::Refused(_))))
}

fn change(fields: &Fields) -> Result<Change, Refusal> {
    let ground = || {
        Ground::from_str(fields.require("ground")?, false)
            .map_err(|_| Refusal::bad_field("ground", "is not an item from 1 to 11, or its name"))
    };
    match fields.require("action")? {
        "refuse" => Ok(Change::Refuse(ground()?)),
        "suspend" => Ok(Change::Suspend(Owner::Provider, ground()?)),
        "resume" => Ok(Change::Resume(Owner::Provider)),
        _ => Err(Refusal::bad_field("action", "is not refuse, suspend or resume")),
    }
}
