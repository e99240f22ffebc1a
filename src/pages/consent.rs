//! The web flow (ch. 3.2.1.1): the redirect to the provider's login page, the return to the relay,
//! the consent page, and the subject's decision.
//!
//! The browser that started a login may repeat any step, even while the first request is running.

use std::sync::Arc;

use http::StatusCode;
use jiff::Timestamp;
use subtle::ConstantTimeEq;
use url::Url;

use super::answers::Answers;
use super::browser::{Browser, pause};
use super::choices::ConsentPage;
use super::html;
use crate::bounds;
use crate::call::{self, Call, Response};
use crate::config::LoginConfig;
use crate::consent::{Change, Login, LoginId, Step};
use crate::keys::store_keys::Fingerprint;
use crate::provider::Provider;
use crate::random;
use crate::refusal::Refusal;
use crate::regime::finance::decision::{self, Decided};
use crate::relay::{Relay, unless_overtaken};
use crate::time::korea;

const TICKET_BYTES: usize = 128;
/// The reason recorded when the subject agrees, and then cancels on the same page.
const CANCELLED_BY_SUBJECT: &str = "cancelled_by_subject";

/// Binds the login to the first browser that presents the login's id. Redirects that browser to the
/// provider.
pub async fn start(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let id = call.parameters()?.require("session")?.parse()?;
    let ((login, provider), cookie) = (relay.live_login(id, call.now).await?, Browser::of(call));
    let browser = cookie.fingerprint(&relay.store_keys);
    let Some(LoginConfig::Web { url }) = &provider.config.login else {
        return Err(Refusal::NoSuchLogin);
    };
    if login.step == Step::AwaitingBrowser {
        if let Some(detour) = cookie.detour(call, || page_url(relay, "/consent/start", id)) {
            return Ok(detour);
        }
        unless_overtaken(relay.store.advance_login(login, Step::AtProvider { browser }).await)?;
    }
    let (login, _) = login_of(relay, id, browser).await?;
    if !matches!(login.step, Step::AtProvider { .. }) {
        // The subject used the browser's back button.
        return Ok(go_to(relay, "/consent", id));
    }
    let mut url = url.clone();
    url.query_pairs_mut()
        .append_pair("session", &id.to_string())
        .append_pair("return_url", page_url(relay, "/consent/return", id).as_str());
    Ok(cookie.set_on(call::redirect(StatusCode::FOUND, &url)))
}

/// The browser returns from the provider, after the subject has logged in or cancelled.
pub async fn returned(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let fields = call.parameters()?;
    let (login, provider) = own_login(relay, call, fields.require("session")?).await?;
    let Step::AtProvider { browser } = login.step else {
        return Ok(go_to(relay, "/consent", login.id));
    };
    // The provider's ticket works once, so only one request may exchange it.
    let confirming = Step::Confirming { browser, since: call.now };
    if unless_overtaken(relay.store.advance_login(login.clone(), confirming.clone()).await)?
        .is_none()
    {
        return Ok(go_to(relay, "/consent", login.id));
    }
    let (login, setup) = (Login { step: confirming, ..login }, relay.setup());
    let offer = async {
        if fields.get("error").is_some() {
            return Err(Refusal::Cancelled);
        }
        let ticket = fields
            .get("ticket")
            .filter(|ticket| ticket.len() <= TICKET_BYTES)
            .ok_or(Refusal::LoginFailed)?;
        provider.confirm_login(&login, ticket, setup.new_tran_id()).await?;
        setup.offer(&provider, &login, &relay.store_keys, call.now).await
    };
    let response = match offer.await {
        Ok(offer) => {
            let deciding = Step::Deciding { browser, csrf: random::text(), offer };
            let advanced = relay.store.advance_login(login.clone(), deciding).await;
            advanced.map(|()| go_to(relay, "/consent", login.id))
        }
        Err(refusal) => decision::deny(relay, &login, &refusal, call.now).await.map(to_recipient),
    };
    // A repeat that gave up waiting has sent the login back to its start.
    Ok(unless_overtaken(response)?.unwrap_or_else(|| go_to(relay, "/consent/start", login.id)))
}

pub async fn show(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let fields = call.parameters()?;
    let session = fields.require("session")?;
    let (mut login, mut provider) = own_login(relay, call, session).await?;
    while let Step::Confirming { browser, since } = login.step {
        if Timestamp::now() > since + bounds::REPEAT_WAIT
            || call.started.elapsed() > bounds::REPEAT_WAIT
        {
            // The request that had the ticket has died, so the subject logs in again.
            let id = login.id;
            unless_overtaken(relay.store.advance_login(login, Step::AtProvider { browser }).await)?;
            return Ok(go_to(relay, "/consent/start", id));
        }
        pause(call).await?;
        (login, provider) = own_login(relay, call, session).await?;
    }
    if let Step::AtProvider { .. } = login.step {
        return Ok(go_to(relay, "/consent/start", login.id));
    }
    if let Some(decided) = decision::repeat(relay, &login, call.now).await? {
        return Ok(to_recipient(decided));
    }
    let earlier = relay.earlier_terms(&login, call.now).await?;
    let today = korea::date(call.now);
    let page = ConsentPage::new(&login, &provider, &relay.registry(), earlier.as_ref(), today)?;
    Ok(html::leading_to(
        html::page(StatusCode::OK, &page),
        &[&login.redirect_uri, &login.app_scheme],
    ))
}

pub async fn decide(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let answers = Answers::new(call.form()?);
    for _ in 0..bounds::STEP_ATTEMPTS {
        // A subject can cancel even while the provider is blocked.
        let login = relay.unexpired_login(answers.one("session")?.parse()?, call.now).await?;
        if login.step.browser() != Some(Browser::of(call).fingerprint(&relay.store_keys)) {
            return Err(Refusal::NoSuchLogin);
        }
        if let Some(decided) = take_answers(relay, &answers, &login, call.now).await? {
            return Ok(to_recipient(decided));
        }
    }
    Err(Refusal::Overloaded)
}

/// The subject's last answer counts. `None` if another request changed the login first.
async fn take_answers(
    relay: &Relay,
    answers: &Answers<'_>,
    login: &Login,
    now: Timestamp,
) -> Result<Option<Decided>, Refusal> {
    let (csrf, offer) = match &login.step {
        Step::Deciding { csrf, offer, .. } | Step::Agreed { csrf, offer, .. } => (csrf, offer),
        Step::Denied { .. } => return decision::repeat(relay, login, now).await,
        _ => return Err(Refusal::NoSuchLogin),
    };
    if !answers.one("csrf").is_ok_and(|given| given.as_bytes().ct_eq(csrf.as_bytes()).into()) {
        return Err(Refusal::NoSuchLogin);
    }
    let agreed = match login.step.consent() {
        Some(id) => relay.store.consent(id).await?,
        None => None,
    };
    match answers.one("action")? {
        "agree" => {
            let terms = answers.terms(offer, &*relay.provider_of(login)?, korea::date(now))?;
            // An old page must not bring back a consent that has ended.
            if agreed.is_some_and(|agreed| agreed.terms == terms || agreed.in_force(now).is_err()) {
                return decision::repeat(relay, login, now).await;
            }
            unless_overtaken(decision::agree(relay, login, terms, now).await)
        }
        "cancel" => {
            if let Some(agreed) = agreed.filter(|agreed| agreed.in_force(now).is_ok()) {
                let change = Change::Withdraw { reason: CANCELLED_BY_SUBJECT.to_owned() };
                let origin = relay.origin(now, Some(login.tran_id));
                match relay.store.change_consent(agreed.id, change, origin).await {
                    Err(refusal) if !refusal.is_internal() => return Ok(None),
                    withdrawn => withdrawn?,
                };
            }
            unless_overtaken(decision::deny(relay, login, &Refusal::Cancelled, now).await)
        }
        _ => Err(Refusal::bad_field("action", "is neither agree nor cancel")),
    }
}

/// A live login that belongs to the calling browser.
async fn own_login(
    relay: &Relay,
    call: &Call,
    session: &str,
) -> Result<(Login, Arc<Provider>), Refusal> {
    login_of(relay, session.parse()?, Browser::of(call).fingerprint(&relay.store_keys)).await
}

async fn login_of(
    relay: &Relay,
    id: LoginId,
    browser: Fingerprint,
) -> Result<(Login, Arc<Provider>), Refusal> {
    let (login, provider) = relay.live_login(id, Timestamp::now()).await?;
    if login.step.browser() == Some(browser) {
        Ok((login, provider))
    } else {
        Err(Refusal::NoSuchLogin)
    }
}

fn page_url(relay: &Relay, path: &str, id: LoginId) -> Url {
    relay.setup().config.pages.url(path, id)
}

fn go_to(relay: &Relay, path: &str, id: LoginId) -> Response {
    call::redirect(StatusCode::SEE_OTHER, &page_url(relay, path, id))
}

fn to_recipient(Decided { callback, .. }: Decided) -> Response {
    call::redirect(StatusCode::FOUND, &callback)
}
