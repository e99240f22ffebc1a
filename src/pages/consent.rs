//! The web flow (ch. 3.2.1.1): the redirect to the provider's login page, the return to the relay,
//! the consent page, and the subject's decision.

use std::sync::Arc;

use http::StatusCode;
use subtle::ConstantTimeEq;

use super::answers::Answers;
use super::browser::Browser;
use super::choices::ConsentPage;
use super::html;
use crate::call::{self, Call, Response};
use crate::config::LoginConfig;
use crate::consent::{Code, Login, Step};
use crate::provider::Provider;
use crate::random;
use crate::refusal::Refusal;
use crate::regime::finance::callback;
use crate::relay::Relay;
use crate::time::korea;

const TICKET_BYTES: usize = 128;

/// Binds the login to the first browser that presents the login's id. Redirects that browser to the
/// provider.
pub async fn start(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let (login, provider) =
        relay.live_login(call.parameters()?.require("session")?.parse()?, call.now).await?;
    let (id, cookie) = (login.id, Browser::of(call));
    let at_provider = Step::AtProvider { browser: cookie.fingerprint(&relay.store_keys) };
    let Some(LoginConfig::Web { url }) = &provider.config.login else {
        return Err(Refusal::NoSuchLogin);
    };
    match &login.step {
        Step::AwaitingBrowser => relay.store.advance_login(login, at_provider).await?,
        step if *step == at_provider => {}
        // The subject used the browser's back button.
        _ => return own_login(relay, call, &id.to_string()).await.map(|_| to_page(relay, &login)),
    }
    let (mut url, return_url) =
        (url.clone(), relay.setup().config.pages.url("/consent/return", id));
    url.query_pairs_mut()
        .append_pair("session", &id.to_string())
        .append_pair("return_url", return_url.as_str());
    Ok(cookie.set_on(call::redirect(StatusCode::FOUND, &url)))
}

/// The browser returns from the provider, after the subject has logged in or cancelled.
pub async fn returned(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let fields = call.parameters()?;
    let (login, provider) = own_login(relay, call, fields.require("session")?).await?;
    let Step::AtProvider { browser } = login.step else { return Ok(to_page(relay, &login)) };
    let setup = relay.setup();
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
    match offer.await {
        Ok(offer) => {
            let response = to_page(relay, &login);
            relay
                .store
                .advance_login(login, Step::Deciding { browser, csrf: random::text(), offer })
                .await?;
            Ok(response)
        }
        Err(refusal) => deny(relay, &login, &refusal, call).await,
    }
}

pub async fn show(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let (login, provider) = own_login(relay, call, call.parameters()?.require("session")?).await?;
    let earlier = relay.earlier_terms(&login, call.now).await?;
    let page = ConsentPage::new(
        &login,
        &provider,
        &relay.registry(),
        earlier.as_ref(),
        korea::date(call.now),
    )?;
    Ok(html::leading_to(
        html::page(StatusCode::OK, &page),
        &[&login.redirect_uri, &login.app_scheme],
    ))
}

pub async fn decide(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let answers = Answers::new(call.form()?);
    let (login, provider) = own_login(relay, call, answers.one("session")?).await?;
    let Step::Deciding { csrf, offer, .. } = &login.step else { return Err(Refusal::NoSuchLogin) };
    if !answers.one("csrf").is_ok_and(|given| given.as_bytes().ct_eq(csrf.as_bytes()).into()) {
        return Err(Refusal::NoSuchLogin);
    }
    match answers.one("action")? {
        "agree" => {
            let terms = answers.terms(offer, &provider, korea::date(call.now))?;
            to_recipient(&login, Ok(&relay.grant(&login, terms, call.now).await?))
        }
        "cancel" => deny(relay, &login, &Refusal::Cancelled, call).await,
        _ => Err(Refusal::bad_field("action", "is neither agree nor cancel")),
    }
}

/// A live login that belongs to the calling browser.
async fn own_login(
    relay: &Relay,
    call: &Call,
    session: &str,
) -> Result<(Login, Arc<Provider>), Refusal> {
    let (login, provider) = relay.live_login(session.parse()?, call.now).await?;
    match login.step {
        Step::AtProvider { browser } | Step::Deciding { browser, .. }
            if browser == Browser::of(call).fingerprint(&relay.store_keys) =>
        {
            Ok((login, provider))
        }
        _ => Err(Refusal::NoSuchLogin),
    }
}

async fn deny(
    relay: &Relay,
    login: &Login,
    refusal: &Refusal,
    call: &Call,
) -> Result<Response, Refusal> {
    relay.deny(login, refusal, call.now).await?;
    to_recipient(login, Err(refusal))
}

fn to_page(relay: &Relay, login: &Login) -> Response {
    call::redirect(StatusCode::SEE_OTHER, &relay.setup().config.pages.url("/consent", login.id))
}

fn to_recipient(login: &Login, outcome: Result<&Code, &Refusal>) -> Result<Response, Refusal> {
    Ok(call::redirect(StatusCode::FOUND, &callback::of_login(login, outcome)?))
}
