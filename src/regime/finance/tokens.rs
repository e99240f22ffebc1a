//! 개별인증-002, 003 and 004 (ch. 5.1.2 to 5.1.4): issuing, refreshing and revoking tokens.

use http::{Method, StatusCode};
use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::{errors, signed};
use crate::call::{self, Call};
use crate::catalogue::{ORG_CODE, RSP_CODE, RSP_MSG};
use crate::consent::{Change, Code, Consent, REVOKED_BY_RECIPIENT, Tokens};
use crate::ids::TokenId;
use crate::refusal::{Refusal, Stage};
use crate::regime::oauth::Client;
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};

/// The `rsp_code` of 개별인증-004 for a token that is not valid.
const NOTHING_TO_REVOKE: &str = "99999";

#[derive(Clone, Copy)]
pub enum GrantType {
    Code,
    Refresh,
    /// 통합인증-002.
    Signed,
}

pub async fn issue<'a>(
    grant: Option<GrantType>,
    is_v2: bool,
    caller: Caller<'a>,
    cx: &mut CallContext<'a>,
) -> Result<Reply, Refusal> {
    let client = authenticate(caller, cx)?;
    let body = match grant.ok_or(Refusal::UnsupportedGrantType)? {
        GrantType::Code => redeem(&client, cx).await,
        GrantType::Signed => signed::issue(&client, is_v2, cx).await,
        GrantType::Refresh => refresh(&client, is_v2, cx).await,
    };
    Ok(Reply::tokens(cx.codes(), body?))
}

pub async fn revoke<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Reply, Refusal> {
    let client = authenticate(caller, cx)?;
    let withdrawn = async {
        // A consent outlives its access token, so an expired token can still withdraw the consent
        // (ch. 3.2.1.2).
        let (consent, claims) = client.own_token("token", Timestamp::MIN, cx).await?;
        if cx.call.now.as_second() >= claims.exp {
            consent.in_force(cx.call.now)?;
        }
        let change =
            Change::Withdraw { token: Some(claims.jti), reason: REVOKED_BY_RECIPIENT.to_owned() };
        cx.relay.store.change_consent(claims.csi, change, cx.origin()).await
    };
    match withdrawn.await {
        Ok(_) => Ok(Reply::success(cx.codes(), [])),
        // RFC 7009: an invalid token is not an error, because the token is already unusable.
        Err(refusal) if matches!(refusal.reason().0, Stage::Token | Stage::Consent) => {
            cx.note_refusal(&refusal);
            let body = json!({ RSP_CODE: NOTHING_TO_REVOKE, RSP_MSG: "폐기하려는 토큰이 유효하지 않습니다" });
            Ok(Reply {
                response: call::json(StatusCode::OK, body),
                code: errors::rsp_code(NOTHING_TO_REVOKE),
            })
        }
        Err(refusal) => Err(refusal),
    }
}

/// The reply body with a new consent's tokens.
pub fn first_tokens(consent: &Consent, tokens: Tokens, cx: &mut CallContext) -> Map<String, Value> {
    let mut body = token_fields(consent, tokens.access, Some(tokens.refresh), cx);
    body.insert("scope".into(), consent.terms.scope().into());
    body
}

async fn redeem(
    client: &Client<'_>,
    cx: &mut CallContext<'_>,
) -> Result<Map<String, Value>, Refusal> {
    let redirect_uri = client.fields.require("redirect_uri")?.to_owned();
    let code: Code = client.fields.require("code")?.parse()?;
    let store = &cx.relay.store;
    let consent = store.consent(code.consent).await?.filter(|consent| client.holds(consent));
    cx.record.note_consent(&*consent.ok_or(Refusal::BadCode)?);
    let (id, tokens) = (code.consent, Tokens::random());
    let consent = store
        .change_consent(id, Change::RedeemCode { code, redirect_uri, tokens }, cx.origin())
        .await?;
    Ok(first_tokens(&consent, tokens, cx))
}

/// Invalidates the old access token. The refresh token is replaced only if a v2 request asks for a
/// new refresh token.
async fn refresh(
    client: &Client<'_>,
    is_v2: bool,
    cx: &mut CallContext<'_>,
) -> Result<Map<String, Value>, Refusal> {
    const REISSUE: &str = "is_refresh_token_reissue";
    let reissues = is_v2 && client.fields.get(REISSUE).is_some() && client.fields.parse(REISSUE)?;
    let (_, claims) = client.own_token("refresh_token", cx.call.now, cx).await?;
    let new_refresh = reissues.then(TokenId::random);
    let tokens = Tokens { access: TokenId::random(), refresh: new_refresh.unwrap_or(claims.jti) };
    let change = Change::RotateTokens { refresh: claims.jti, tokens };
    let consent = cx.relay.store.change_consent(claims.csi, change, cx.origin()).await?;
    Ok(token_fields(&consent, tokens.access, new_refresh, cx))
}

fn token_fields(
    consent: &Consent,
    access: TokenId,
    refresh: Option<TokenId>,
    cx: &mut CallContext,
) -> Map<String, Value> {
    cx.record.token_id = Some(access);
    let config = cx.setup.config.tokens;
    let mut body = Map::from_iter([("token_type".into(), "Bearer".into())]);
    for (name, expiry, id, lifetime) in [
        ("access_token", "expires_in", Some(access), config.access_lifetime),
        ("refresh_token", "refresh_token_expires_in", refresh, config.refresh_lifetime),
    ] {
        if let Some(id) = id {
            body.insert(
                name.into(),
                cx.setup.issuer.issue(consent, id, cx.call.now, lifetime).into(),
            );
            body.insert(expiry.into(), lifetime.as_secs().to_string().into());
        }
    }
    body
}

impl GrantType {
    /// Runs before any check, because the grant type decides which API a refused call counts under.
    pub fn of(call: &Call) -> Option<Self> {
        let mut fields = form_urlencoded::parse(call.body.as_ref().ok()?);
        match &*fields.find(|(name, _)| name == "grant_type")?.1 {
            "authorization_code" => Some(Self::Code),
            "refresh_token" => Some(Self::Refresh),
            "password" => Some(Self::Signed),
            _ => None,
        }
    }
}

/// In this regime, a service's credential is valid for every provider.
fn authenticate<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Client<'a>, Refusal> {
    cx.call.expect(&Method::POST)?;
    Client::authenticate(caller, cx, |fields| fields.parse(ORG_CODE), |_, _| true)
}
