//! Ends a login with the subject's decision, on the consent page or in the provider's app.
//!
//! A login is kept after its decision. So a repeated request gets the same outcome.

use jiff::Timestamp;
use url::Url;

use super::callback;
use crate::consent::{Code, Login, Step, Terms};
use crate::ids::ConsentId;
use crate::refusal::{Refusal, Stage};
use crate::relay::Relay;

pub struct Decided {
    /// The recipient's callback, with the code or the error.
    pub callback: Url,
    pub outcome: Outcome,
}

#[derive(Clone, Copy)]
pub enum Outcome {
    Agreed(ConsentId),
    Cancelled,
    Failed,
}

pub async fn agree(
    relay: &Relay,
    login: &Login,
    terms: Terms,
    now: Timestamp,
) -> Result<Decided, Refusal> {
    agreed(login, &relay.grant(login, terms, now).await?)
}

pub async fn deny(
    relay: &Relay,
    login: &Login,
    refusal: &Refusal,
    now: Timestamp,
) -> Result<Decided, Refusal> {
    let callback = callback::of_login(login, Err(refusal))?;
    relay.deny(login, refusal, &callback, now).await?;
    Ok(denied(callback, *refusal == Refusal::Cancelled))
}

/// The outcome of a login that has been decided, with a code that works if the subject agreed.
pub async fn repeat(
    relay: &Relay,
    login: &Login,
    now: Timestamp,
) -> Result<Option<Decided>, Refusal> {
    if let Step::Denied { callback, is_cancelled, .. } = &login.step {
        let callback = callback.parse().map_err(|_| Refusal::UnregisteredRedirect)?;
        return Ok(Some(denied(callback, *is_cancelled)));
    }
    let Some(consent) = login.step.consent() else { return Ok(None) };
    match relay.grant_again(login, consent, now).await {
        Ok(code) => agreed(login, &code).map(Some),
        // The consent has been withdrawn, refused or replaced since.
        Err(refusal) if matches!(refusal.reason().0, Stage::Token | Stage::Consent) => {
            Ok(Some(denied(callback::of_login(login, Err(&Refusal::Cancelled))?, false)))
        }
        Err(refusal) => Err(refusal),
    }
}

fn agreed(login: &Login, code: &Code) -> Result<Decided, Refusal> {
    let callback = callback::of_login(login, Ok(code))?;
    Ok(Decided { callback, outcome: Outcome::Agreed(code.consent) })
}

fn denied(callback: Url, is_cancelled: bool) -> Decided {
    Decided { callback, outcome: if is_cancelled { Outcome::Cancelled } else { Outcome::Failed } }
}
