//! 개별인증-002, 003 and 004 (ch. 5.1.2 to 5.1.4): issuing, refreshing and revoking tokens.

use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use super::{errors, signed};
use crate::call::{self, Call};
use crate::catalogue::{ORG_CODE, RSP_CODE, RSP_MSG};
use crate::consent::{Change, Code, Consent, Tokens};
use crate::ids::TokenId;
use crate::refusal::Refusal;
use crate::regime::oauth::{self, Client, Credential};
use crate::regime::withdrawal::{self, Withdrawal};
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
    let client = prove(caller, cx)?.into_client()?;
    let body = match grant.ok_or(Refusal::UnsupportedGrantType)? {
        GrantType::Code => redeem(&client, cx).await,
        GrantType::Signed => signed::issue(&client, is_v2, cx).await,
        GrantType::Refresh => refresh(&client, is_v2, cx).await,
    };
    Ok(Reply::tokens(cx.codes(), body?))
}

pub async fn revoke<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Reply, Refusal> {
    let credential = prove(caller, cx)?;
    match withdrawal::withdraw(&credential, cx, |_| Ok(())).await? {
        Withdrawal::Done | Withdrawal::Expired { has_token_expired: false } => {
            return Ok(Reply::success(cx.codes(), []));
        }
        Withdrawal::Expired { has_token_expired: true } => cx.note_refusal(&Refusal::ConsentEnded),
        Withdrawal::Repeated | Withdrawal::Nothing => {}
    }
    let body =
        json!({ RSP_CODE: NOTHING_TO_REVOKE, RSP_MSG: "폐기하려는 토큰이 유효하지 않습니다" });
    Ok(Reply {
        response: call::json(StatusCode::OK, body),
        code: errors::rsp_code(NOTHING_TO_REVOKE),
    })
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
    Ok(first_tokens(&consent, consent.tokens.unwrap_or(tokens), cx))
}

/// Invalidates the old access token. The refresh token is replaced only if a v2 request asks for a
/// new refresh token. If that reply is lost, the old refresh token gets the same pair again.
async fn refresh(
    client: &Client<'_>,
    is_v2: bool,
    cx: &mut CallContext<'_>,
) -> Result<Map<String, Value>, Refusal> {
    const REISSUE: &str = "is_refresh_token_reissue";
    let reissues = is_v2 && client.fields.get(REISSUE).is_some() && client.fields.parse(REISSUE)?;
    let (consent, claims) = client.own_token("refresh_token", cx.call.now, cx).await?;
    let refresh = if reissues { TokenId::random() } else { claims.jti };
    let tokens = Tokens { access: TokenId::random(), refresh };
    let change = Change::RotateTokens { refresh: claims.jti, tokens };
    let consent = match oauth::refresh(&consent, change, cx).await {
        // RFC 6749 has `invalid_grant` for a grant that was revoked.
        Err(Refusal::ConsentRefused(_)) => return Err(Refusal::TokenRetired),
        refreshed => refreshed?,
    };
    let current = consent.tokens.ok_or(Refusal::TokenInvalid)?;
    Ok(token_fields(&consent, current.access, reissues.then_some(current.refresh), cx))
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
fn prove<'a>(caller: Caller<'a>, cx: &mut CallContext<'a>) -> Result<Credential<'a>, Refusal> {
    cx.call.expect(&Method::POST)?;
    Credential::prove(caller, cx, |fields| fields.parse(ORG_CODE), |_, _| true)
}
