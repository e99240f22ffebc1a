//! A recipient's withdrawal of a consent (개별인증-004, 전송요구-007).
//!
//! A recipient calls this only when the subject withdraws (ch. 3.2.1.2). So any token that the consent
//! ever had is enough, and a blocked or removed provider is no reason to refuse.

use super::oauth::Credential;
use crate::consent::Consent;
use crate::refusal::{Refusal, Stage};
use crate::relay::CallContext;

/// None of these is an error (RFC 7009, section 2.2).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Withdrawal {
    Done,
    /// The consent had been withdrawn already.
    Repeated,
    /// The consent had reached its end date, and stays recorded as expired.
    Expired {
        has_token_expired: bool,
    },
    /// The token is not valid, or its consent was refused, or replaced by one that is in use.
    Nothing,
}

/// `check` is the regime's own check of the request against the token's consent.
pub async fn withdraw(
    credential: &Credential<'_>,
    cx: &mut CallContext<'_>,
    check: impl FnOnce(&Consent) -> Result<(), Refusal>,
) -> Result<Withdrawal, Refusal> {
    let held = credential.any_token("token", cx).await;
    if held.is_err() && matches!(credential.found, Err(Refusal::UnknownProvider)) {
        return Err(held.err().filter(Refusal::is_internal).unwrap_or(Refusal::UnknownProvider));
    }
    let (consent, claims) = match held {
        Ok(held) => held,
        Err(refusal) => return nothing(refusal, cx),
    };
    check(&consent)?;
    cx.record.note_consent(&consent);
    match cx.relay.store.withdraw_held(&consent, cx.origin()).await {
        Ok(withdrawn) => {
            cx.record.note_consent(&withdrawn);
            Ok(Withdrawal::Done)
        }
        Err(Refusal::ConsentEnded) => {
            Ok(Withdrawal::Expired { has_token_expired: cx.call.now.as_second() >= claims.exp })
        }
        Err(refusal) => nothing(refusal, cx),
    }
}

fn nothing(refusal: Refusal, cx: &mut CallContext) -> Result<Withdrawal, Refusal> {
    if !matches!(refusal.reason().0, Stage::Token | Stage::Consent) {
        return Err(refusal);
    }
    cx.note_refusal(&refusal);
    Ok(if refusal == Refusal::ConsentWithdrawn {
        Withdrawal::Repeated
    } else {
        Withdrawal::Nothing
    })
}
