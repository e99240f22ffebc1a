//! 전송요구-008 and 009: the browser window in which a subject enters a resident registration
//! number, and the outcome (pp. 29-30).
//!
//! The recipient names the subject first. So the window confirms only that person's number, and
//! cannot be used to look up another person's number.

use subtle::ConstantTimeEq;

use super::client;
use super::wire::Wire;
use super::{headers, terms};
use crate::bounds;
use crate::config::address::Address;
use crate::consent::{Conversion, Login, LoginId, Outcome, Parties, Step};
use crate::ids::Ci;
use crate::refusal::Refusal;
use crate::regime::oauth::Client;
use crate::registry::{Caller, Identifier};
use crate::relay::{CallContext, Reply};

/// A path on the `pages` listener.
pub const WINDOW_PATH: &str = "/resident-number";

const STATE_BYTES: usize = 100;

pub async fn open_window<'a>(
    caller: Caller<'a>,
    cx: &mut CallContext<'a>,
) -> Result<Reply, Refusal> {
    let client = client::authenticate(caller, cx)?;
    let Client { service: credential, provider, ref fields, .. } = client;
    let wire = Wire::of(cx.setup);
    let (setup, now) = (cx.setup, cx.call.now);
    if client.registered.identifier != Identifier::ResidentNumber || setup.agency.is_none() {
        return Err(Refusal::ApiNotServed);
    }
    terms::check_recipient(caller.institution().class, &provider.industry, false)?;
    let redirect_uri = fields.require("redirect_uri")?.to_owned();
    credential.redirect_uri(&redirect_uri).ok_or(Refusal::UnregisteredRedirect)?;
    let state = client.fields.require_within(wire.name("window_state"), STATE_BYTES)?.to_owned();
    let ci: Ci = fields.parse(wire.name("window_ci"))?;
    provider.is_open(now)?;
    if !provider.config.endpoints.iter().all(Address::is_private) {
        return Err(Refusal::ProviderDown("numbers go only to https:// `endpoints`".into()));
    }

    let parties = Parties {
        subject: cx.relay.store_keys.subject(&ci),
        ci,
        provider: provider.org_code,
        recipient: caller.org_code(),
        client_id: credential.client_id.clone(),
    };
    cx.record.note_parties(&parties);
    let (id, tran_id) = (LoginId::random(now), headers::tx_id(cx.call)?);
    let (app_scheme, step) = (String::new(), Step::AwaitingWindow);
    let login = Login { id, parties, redirect_uri, app_scheme, state, tran_id, step };
    cx.relay.store.open_login(login).await?;
    let told = [
        ("window_url", setup.config.pages.url(WINDOW_PATH, id).as_str().into()),
        ("window_expires_in", bounds::LOGIN_LIFETIME.as_secs().to_string().into()),
    ];
    Ok(Reply::success(cx.codes(), wire.object(told)))
}

/// An outcome code works once, and only for the credential that opened the window.
pub async fn tell_outcome<'a>(
    caller: Caller<'a>,
    cx: &mut CallContext<'a>,
) -> Result<Reply, Refusal> {
    let Client { service: credential, fields, .. } = client::authenticate(caller, cx)?;
    let wire = Wire::of(cx.setup);
    let (relay, now) = (cx.relay, cx.call.now);
    let code = fields.require("code")?;
    let login = relay.store.login(LoginId::named_by(code).ok_or(Refusal::BadCode)?).await?;
    let login = login.filter(|it| it.parties.client_id == credential.client_id);
    let login = login.filter(|it| !it.id.has_expired(now)).ok_or(Refusal::BadCode)?;
    let Step::InWindow { browser, conversion } = login.step else { return Err(Refusal::BadCode) };
    let (outcome, number, at) = conversion.offered().ok_or(Refusal::BadCode)?;
    let expected = login.id.outcome_code(number, &relay.store_keys);
    if !bool::from(expected.as_bytes().ct_eq(code.as_bytes())) {
        return Err(Refusal::BadCode);
    }
    cx.record.note_parties(&login.parties);

    let result = match outcome {
        _ if now >= at + cx.setup.config.tokens.code_lifetime => return Err(Refusal::BadCode),
        Outcome::Converted => "result_converted",
        Outcome::NotHeld => "result_not_held",
        _ => return Err(Refusal::BadCode),
    };
    let collected = Step::InWindow {
        browser,
        conversion: Conversion::Told { outcome, codes: number.saturating_add(1), again_at: None },
    };
    match relay.store.advance_login(login, collected).await {
        Err(Refusal::NoSuchLogin) => return Err(Refusal::BadCode),
        advanced => advanced?,
    }
    Ok(Reply::success(cx.codes(), wire.object([("result", wire.name(result).into())])))
}
