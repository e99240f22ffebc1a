//! Keeps a consent request that the relay refused, so that the subject can see it (p. 94).

use crate::bounds;
use crate::consent::{Cause, Consent, Ground, Parties, Terms};
use crate::identity::Reason;
use crate::ids::ConsentId;
use crate::refusal::Refusal;
use crate::relay::CallContext;
use crate::time::korea;

/// Does nothing unless `refusal` is a verdict on the request. The document is not kept, because its
/// signer may be unconfirmed.
pub async fn keep(
    parties: Parties,
    service_cd: Option<String>,
    refusal: &Refusal,
    cx: &CallContext<'_>,
) -> Result<(), Refusal> {
    let Some(ground) = ground(refusal) else { return Ok(()) };
    let (now, reason) = (cx.call.now, refusal.reason().1);
    let today = korea::date(now);
    // One entry for each reason and day, so that repeats cannot fill a subject's list.
    let day = today.to_string();
    let same =
        [parties.ci.expose(), parties.client_id.as_str(), parties.provider.as_str(), reason, &day];
    let id = ConsentId(cx.relay.store_keys.fingerprint("refused request", same).0);
    if cx.relay.store.consent(id).await?.is_some() {
        return Ok(());
    }
    // A recipient can name any CI, so it must not be able to fill the store.
    let asker = [parties.client_id.as_str(), parties.provider.as_str()];
    let key = cx.relay.store_keys.fingerprint("refused requests", asker);
    if !cx.relay.store.spend_attempt(key, today, bounds::REFUSED_REQUESTS).await? {
        return Ok(());
    }
    let terms = Terms {
        schedule: None,
        end_date: today,
        purpose: String::new(),
        keep_until: today,
        targets: Vec::new(),
        opt_ins: Vec::new(),
    };
    let refusal_reason = Some(reason.to_owned());
    let mut refused =
        Consent { id, service_cd, refusal_reason, ..Consent::new(parties, terms, now) };
    refused.end(Cause::Refused(ground), now);
    cx.relay.store.replace_consent(refused, None, cx.origin()).await
}

/// The item of 시행령 제42조의8 제1항 under which the relay's own refusal falls.
fn ground(refusal: &Refusal) -> Option<Ground> {
    match refusal {
        Refusal::Signature(failure) => match failure.reason {
            // A replay repeats a request that was granted, and an outage is no verdict.
            reason if reason == Reason::Replayed || reason.is_outage() => None,
            Reason::ContentMalformed | Reason::OtherProvider | Reason::OtherRecipient => {
                Some(Ground::TermsUnspecified)
            }
            _ => Some(Ground::IdentityUnconfirmed),
        },
        Refusal::IdToken(_) => Some(Ground::IdentityUnconfirmed),
        Refusal::BadField { .. } => Some(Ground::TermsUnspecified),
        Refusal::Ineligible(_) | Refusal::OutOfCredential => Some(Ground::RecipientIneligible),
        _ => None,
    }
}
