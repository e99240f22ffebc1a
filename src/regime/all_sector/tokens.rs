//! The tokens of a consent (pp. 124-125): their claims, their refresh, and 전송요구-007.

use http::Method;
use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::client;
use super::wire::Wire;
use crate::call::Call;
use crate::consent::{Change, Consent, TokenRotation, Tokens};
use crate::ids::ConsentId;
use crate::refusal::Refusal;
use crate::regime::oauth;
use crate::regime::withdrawal::{self, Withdrawal};
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};

/// Rotates both tokens. A retry gets the same new tokens, until one of them has been used.
pub async fn refresh<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Reply, Refusal> {
    let client = client::authenticate(caller, cx)?;
    let (consent, claims) = client.own_token("refresh_token", Timestamp::MIN, cx).await?;
    let now = cx.call.now;
    consent.in_force(now)?;
    if now.as_second() >= claims.exp {
        return Err(Refusal::TokenExpired);
    }
    let retry = Some((claims.jti, now + cx.setup.config.tokens.refresh_grace));
    let rotation =
        TokenRotation { retry, ..client::rotation(&client, &consent.terms, cx.setup, now)? };
    let change = Change::Renew { refresh: claims.jti, tokens: Tokens::marked(), rotation };
    let renewed = oauth::refresh(&consent, change, cx).await?;
    reply(&renewed, Map::new(), cx)
}

pub async fn revoke<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Reply, Refusal> {
    let credential = client::prove(caller, cx)?;
    let wire = Wire::of(cx.setup);
    let named: ConsentId = credential.fields.parse(wire.name("csi"))?;
    let is_named = |consent: &Consent| {
        if consent.id == named {
            Ok(())
        } else {
            Err(Refusal::bad_field(wire.name("csi"), "is not the token's"))
        }
    };
    let is_withdrawn =
        withdrawal::withdraw(&credential, cx, is_named).await? != Withdrawal::Nothing;
    let member = (wire.name("is_withdrawn").to_owned(), is_withdrawn.to_string().into());
    Ok(Reply::success(cx.codes(), [member]))
}

pub fn unknown_grant(call: &Call) -> Result<Reply, Refusal> {
    call.expect(&Method::POST)?;
    call.form()?;
    Err(Refusal::UnsupportedGrantType)
}

/// Replies with the members of `body`, followed by the consent's current tokens.
pub fn reply(
    consent: &Consent,
    mut body: Map<String, Value>,
    cx: &mut CallContext,
) -> Result<Reply, Refusal> {
    let (tokens, rotation) =
        consent.tokens.zip(consent.rotation.as_ref()).ok_or(Refusal::TokenInvalid)?;
    let (setup, parties, scope) = (cx.setup, &consent.parties, rotation.scopes.join(" "));
    let wire = Wire::of(setup);
    cx.record.token_id = Some(tokens.access);
    body.insert("token_type".into(), "Bearer".into());
    for (name, expiry, id, until) in [
        ("access_token", "expires_in", tokens.access, rotation.access_until),
        ("refresh_token", wire.name("refresh_expires_in"), tokens.refresh, rotation.refresh_until),
    ] {
        let claims = json!({
            "iss": setup.config.org_code,
            "aud": parties.recipient,
            "jti": id.to_string(),
            "service_cd": consent.service_cd.as_deref().unwrap_or_default(),
            "client_id": parties.client_id,
            "provider": parties.provider,
            "csi": consent.id.to_string(),
            "exp": until.as_second(),
            "scope": scope,
        });
        body.insert(name.into(), setup.issuer.sign(&claims).into());
        body.insert(expiry.into(), (until.as_second() - cx.call.now.as_second()).into());
    }
    body.insert("scope".into(), scope.into());
    body.insert(wire.name("csi").into(), consent.id.to_string().into());
    Ok(Reply::tokens(cx.codes(), body))
}
