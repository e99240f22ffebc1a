//! Authenticates the caller of a token API. A credential is for one service and one provider
//! (p. 123).

use jiff::Timestamp;

use super::headers;
use crate::consent::{Terms, TokenRotation};
use crate::refusal::Refusal;
use crate::regime::oauth::{Client, Credential};
use crate::registry::Caller;
use crate::relay::{CallContext, Setup};

pub fn authenticate<'a>(
    caller: Caller<'a>,
    cx: &mut CallContext<'a>,
) -> Result<Client<'a>, Refusal> {
    prove(caller, cx)?.into_client()
}

pub fn prove<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Credential<'a>, Refusal> {
    let addressee = cx.call.header(headers::DESTINATION);
    Credential::prove(caller, cx, |_| addressee, |service, code| service.provider == Some(code))
}

/// The scopes and expiry times for the next tokens of a consent with `terms`.
pub fn rotation(
    client: &Client,
    terms: &Terms,
    setup: &Setup,
    now: Timestamp,
) -> Result<TokenRotation, Refusal> {
    TokenRotation::new(terms, &client.service.api_groups, setup.config.tokens.refresh_lifetime, now)
}
