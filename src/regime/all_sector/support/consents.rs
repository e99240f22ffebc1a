//! The APIs that the platform calls for a subject: list consents (전송지원-101), count a consent's
//! calls (102), and withdraw a consent (103). Guideline pp. 48, 51 and 94.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::Value;

use super::request::{Request, format_time};
use crate::bounds;
use crate::consent::{Cause, Change, Consent, Ground, Suspension};
use crate::history::{Filter, Kind, Query};
use crate::ids::{ApiCode, Ci, OrgCode};
use crate::refusal::Refusal;
use crate::regime::all_sector::terms;
use crate::regime::all_sector::wire::Wire;
use crate::relay::{CallContext, Reply};
use crate::stats::Outcomes;

/// The reason recorded when the subject withdraws a consent through the platform.
const REVOKED_BY_PORTAL: &str = "revoked_by_portal";

/// Lists the consents that were in force at any time in the period, newest first.
pub async fn list(request: &Request<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    let subject = cx.relay.store_keys.subject(&request.parse::<Ci>("subject_ci")?);
    cx.record.subject = Some(subject);
    let period = request.period()?;
    let provider: Option<OrgCode> = request.optional("provider")?;
    let recipient: Option<OrgCode> = request.optional("recipient")?;
    let service_cd: Option<String> = request.optional("service_cd")?;

    let mut consents = cx.relay.store.consents_of(subject).await?;
    consents.retain(|consent| {
        consent.granted_at < period.end
            && (consent.ends_at() > period.start || consent.granted_at >= period.start)
            && provider.is_none_or(|code| code == consent.parties.provider)
            && recipient.is_none_or(|code| code == consent.parties.recipient)
            && (service_cd.is_none() || service_cd == consent.service_cd)
    });
    consents.sort_by_key(|consent| Reverse((consent.granted_at, consent.id.0)));
    let show = |consent: &Consent| entry(consent, request.wire, cx.call.now);
    request.page("consents", &consents, |consent| consent.id.to_string(), show)
}

/// Counts data calls directly from the history, so the counts always match the history.
pub async fn count_calls(
    request: &Request<'_>,
    cx: &mut CallContext<'_>,
) -> Result<Reply, Refusal> {
    let (period, consent) = (request.period()?, request.consent(cx, |_| true).await?);
    expect_whole(&cx.relay.store.lagging(period.end.min(cx.call.now)).await?)?;
    let filter = Filter {
        consent: Some(consent.id),
        kind: Some(Kind::Call),
        from: Some(period.start),
        until: Some(period.end),
        ..Filter::default()
    };
    let (mut counts, mut next) = (BTreeMap::<ApiCode, Outcomes>::new(), Some(0));
    while let Some(start) = next {
        let query = Query { filter: filter.clone(), start, limit: bounds::HISTORY_PAGE_RECORDS };
        let found = CallContext::in_time(cx.setup, cx.call, cx.relay.store.find(query)).await?;
        expect_whole(&found.faults)?;
        // If another institution used this consent's token, that call does not count for the
        // service.
        let own =
            found.records.iter().filter(|(_, it)| it.caller == Some(consent.parties.recipient));
        for (_, record) in own {
            if let Some(api) = record.api_code.filter(|api| cx.setup.catalogue.has_code(*api)) {
                counts.entry(api).or_default().count(record.stage.is_none());
            }
        }
        next = found.next;
    }
    let rows = counts.into_iter().map(|(api, outcomes)| request.wire.outcomes(api, outcomes));
    Ok(request.reply([("csi", consent.id.to_string().into()), ("apis", rows.collect())]))
}

/// Withdrawing a withdrawn or expired consent succeeds and changes nothing, because the platform may be
/// retrying.
pub async fn withdraw(request: &Request<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    let (id, store) = (request.consent(cx, |_| true).await?.id, &cx.relay.store);
    let change = Change::Withdraw { reason: REVOKED_BY_PORTAL.to_owned() };
    match store.change_consent(id, change, cx.origin()).await {
        Ok(_) | Err(Refusal::ConsentWithdrawn | Refusal::ConsentEnded) => {}
        // A newer consent has replaced this consent, so the subject must not be told that transfers
        // have stopped.
        Err(Refusal::TokenRetired) => return Err(Refusal::ConsentEnded),
        Err(refusal) => return Err(refusal),
    }
    let ended_at = store.consent(id).await?.ok_or(Refusal::NoSuchConsent)?.ends_at();
    Ok(request.reply([("csi", id.to_string().into()), ("ended_at", format_time(ended_at))]))
}

/// Fails if the history has gaps. Asking the subject to retry is better than giving a count that is
/// too low.
fn expect_whole(gaps: &[String]) -> Result<(), Refusal> {
    let Some(gap) = gaps.first() else { return Ok(()) };
    tracing::error!("cannot count a consent's calls, because the history is incomplete: {gap}");
    Err(Refusal::StoreUnavailable)
}

fn entry(consent: &Consent, wire: &Wire, now: Timestamp) -> Value {
    let ground = |ground: Ground| ("ground", ground.item().to_string().into());
    let has_lapsed = consent.ends_at() <= now;
    let (status, why) = match consent.cause() {
        Some(Cause::Withdrawn { reason }) => {
            ("status_withdrawn", Some(("withdrawal_reason", reason.as_str().into())))
        }
        Some(Cause::Refused(why)) => ("status_refused", Some(ground(*why))),
        Some(Cause::ReplacedBy(id)) => {
            ("status_replaced", Some(("replaced_by", id.to_string().into())))
        }
        None if has_lapsed => ("status_ended", None),
        None if consent.suspension().is_some() => {
            ("status_suspended", consent.suspension().map(ground))
        }
        None => ("status_in_force", None),
    };
    let suspension = |it: &Suspension| {
        let lifted = it.lifted_at.map(|at| ("lifted_at", format_time(at)));
        let members = [("suspended_at", format_time(it.at)), ground(it.ground)];
        Value::from(wire.object(members.into_iter().chain(lifted)))
    };
    let has_ended = has_lapsed || consent.ending.is_some();
    let members = [
        Some(("csi", consent.id.to_string().into())),
        Some(("granted_at", format_time(consent.granted_at))),
        Some(("provider", consent.parties.provider.as_str().into())),
        Some(("recipient", consent.parties.recipient.as_str().into())),
        consent.service_cd.as_deref().map(|code| ("service_cd", code.into())),
        Some(("status", wire.name(status).into())),
        has_ended.then(|| ("ended_at", format_time(consent.ends_at()))),
        why,
        consent.refusal_reason.as_deref().map(|reason| ("refusal_reason", reason.into())),
        Some(("suspensions", consent.suspensions().map(|(_, it)| suspension(it)).collect())),
        Some(("has_provisions", (!consent.third_parties.is_empty()).to_string().into())),
    ];
    let mut entry = wire.object(members.into_iter().flatten());
    if consent.refusal_reason.is_none() {
        entry.extend(terms::items(&consent.terms, wire));
    }
    entry.into()
}
