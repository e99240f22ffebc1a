//! The window of 전송요구-008, in which a subject agrees and enters their resident registration number.

use std::sync::Arc;

use askama::Template;
use http::StatusCode;
use jiff::Timestamp;
use subtle::ConstantTimeEq;
use url::Url;

use super::browser::{Browser, pause};
use super::html;
use crate::bounds;
use crate::call::fields::Fields;
use crate::call::{self, Call, Response};
use crate::consent::{Conversion, Login, LoginId, Outcome, Step};
use crate::identity::ResidentNumber;
use crate::keys::store_keys::Fingerprint;
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::regime::all_sector::WINDOW_PATH;
use crate::relay::{Relay, unless_overtaken};
use crate::time::korea;

#[derive(Template)]
#[template(path = "pages/number.html")]
struct NumberPage {
    session: LoginId,
    csrf: String,
    relay: String,
    provider: String,
    recipient: String,
    has_agreed: bool,
    problem: Option<&'static str>,
}

/// A live login that belongs to the calling browser.
struct Window<'a> {
    relay: &'a Relay,
    login: Login,
    provider: Arc<Provider>,
    browser: Fingerprint,
    conversion: Conversion,
}

/// Binds the login to the first browser that presents the login's id.
pub async fn show(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    let id = call.parameters()?.require("session")?.parse()?;
    let (login, cookie) = (relay.live_login(id, call.now).await?.0, Browser::of(call));
    let browser = cookie.fingerprint(&relay.store_keys);
    if login.step == Step::AwaitingWindow {
        if let Some(detour) =
            cookie.detour(call, || relay.setup().config.pages.url(WINDOW_PATH, id))
        {
            return Ok(detour);
        }
        let step = Step::InWindow { browser, conversion: Conversion::AwaitingNumber };
        unless_overtaken(relay.store.advance_login(login, step).await)?;
    }
    let window = Window::of(relay, id, browser).await?;
    match window.conversion {
        Conversion::AwaitingNumber => Ok(cookie.set_on(window.page(false, None))),
        _ => window.leave(call).await,
    }
}

pub async fn submit(relay: &Relay, call: &Call) -> Result<Response, Refusal> {
    // Digits need no decoding, so the fields borrow from the body and the number is not copied.
    let fields = Fields::from_form(call.form()?)?;
    let browser = Browser::of(call).fingerprint(&relay.store_keys);
    let mut window = Window::of(relay, fields.require("session")?.parse()?, browser).await?;
    let part = |name| fields.get(name).unwrap_or_default();
    if !bool::from(part("csrf").as_bytes().ct_eq(window.csrf().as_bytes())) {
        return Err(Refusal::NoSuchLogin);
    }
    if window.conversion != Conversion::AwaitingNumber {
        return window.leave(call).await;
    }
    let number = match part("action") {
        "cancel" => None,
        "agree" if part("agreed") != "true" => {
            return Ok(window.page(false, Some("계속하려면 주민등록번호 처리에 동의해 주세요.")));
        }
        "agree" => match ResidentNumber::new(part("front"), part("back"), korea::date(call.now)) {
            None => return Ok(window.page(true, Some("주민등록번호 13자리를 다시 확인해 주세요."))),
            number => number,
        },
        _ => return Err(Refusal::bad_field("action", "is neither agree nor cancel")),
    };
    // If the form is submitted twice, one request does the work and the other waits for the
    // outcome.
    match window.advance(Conversion::UnderWay).await {
        Ok(()) => {
            let outcome = match number {
                Some(number) => relay.convert(number, &window.login, &window.provider).await?,
                None => Outcome::Cancelled,
            };
            let ended = Conversion::Ended { outcome, at: Timestamp::now() };
            unless_overtaken(window.advance(ended).await)?;
        }
        Err(Refusal::NoSuchLogin) => drop(number),
        Err(refusal) => return Err(refusal),
    }
    window.leave(call).await
}

impl<'a> Window<'a> {
    async fn of(relay: &'a Relay, id: LoginId, browser: Fingerprint) -> Result<Self, Refusal> {
        let (login, provider) = relay.live_login(id, Timestamp::now()).await?;
        match login.step {
            Step::InWindow { browser: owner, conversion } if owner == browser => {
                Ok(Self { relay, login, provider, browser, conversion })
            }
            _ => Err(Refusal::NoSuchLogin),
        }
    }

    async fn advance(&mut self, conversion: Conversion) -> Result<(), Refusal> {
        let step = Step::InWindow { browser: self.browser, conversion };
        self.relay.store.advance_login(self.login.clone(), step.clone()).await?;
        (self.login.step, self.conversion) = (step, conversion);
        Ok(())
    }

    fn csrf(&self) -> String {
        let parts = [self.login.id.to_string(), hex::encode(self.browser.0)];
        hex::encode(self.relay.store_keys.fingerprint("csrf", parts.iter().map(String::as_str)).0)
    }

    /// The page never shows any digit that the subject entered.
    fn page(&self, has_agreed: bool, problem: Option<&'static str>) -> Response {
        let (registry, parties) = (self.relay.registry(), &self.login.parties);
        let page = NumberPage {
            session: self.login.id,
            csrf: self.csrf(),
            relay: registry.name_of(self.relay.setup().config.org_code),
            provider: registry.name_of(parties.provider),
            recipient: registry.name_of(parties.recipient),
            has_agreed,
            problem,
        };
        let status = problem.map_or(StatusCode::OK, |_| StatusCode::BAD_REQUEST);
        html::leading_to(html::page(status, &page), &[&self.login.redirect_uri])
    }

    /// Waits for the outcome, and then redirects the browser to the recipient with a code that works.
    async fn leave(mut self, call: &Call) -> Result<Response, Refusal> {
        let code_lifetime = self.relay.setup().config.tokens.code_lifetime;
        let is_fresh = |at: Timestamp| call.now < at + code_lifetime;
        loop {
            let now = Timestamp::now();
            let next = match (self.conversion, self.conversion.offered()) {
                (_, Some((outcome, number, at))) if is_fresh(at) => {
                    return self.to_recipient(outcome, number);
                }
                (Conversion::Collected, _) => return Err(Refusal::NoSuchLogin),
                (Conversion::Ended { outcome, .. }, _) => {
                    Some(Conversion::Ended { outcome, at: now })
                }
                (Conversion::Told { outcome, codes, .. }, _) => {
                    Some(Conversion::Told { outcome, codes, again_at: Some(now) })
                }
                // The request that had the number has died.
                _ if call.started.elapsed() > bounds::REPEAT_WAIT => {
                    Some(Conversion::Ended { outcome: Outcome::Unavailable, at: now })
                }
                _ => None,
            };
            match next {
                Some(next) => _ = unless_overtaken(self.advance(next).await)?,
                None => pause(call).await?,
            }
            self = Self::of(self.relay, self.login.id, self.browser).await?;
        }
    }

    /// Follows RFC 6749, section 4.1.2. The URL does not reveal whether the provider has the
    /// number.
    fn to_recipient(&self, outcome: Outcome, code_number: u32) -> Result<Response, Refusal> {
        let Login { id, redirect_uri, state, .. } = &self.login;
        let mut url: Url = redirect_uri.parse().map_err(|_| Refusal::UnregisteredRedirect)?;
        let code = id.outcome_code(code_number, &self.relay.store_keys);
        let error = |error, why| vec![("error", error), ("error_description", why)];
        let told = match outcome {
            Outcome::Converted | Outcome::NotHeld => vec![("code", &*code)],
            Outcome::Cancelled => error("access_denied", "cancelled"),
            Outcome::TooManyAttempts => error("access_denied", "too_many_attempts"),
            Outcome::Unavailable => error("temporarily_unavailable", "unavailable"),
        };
        url.query_pairs_mut().extend_pairs(told).append_pair("state", state);
        Ok(call::redirect(StatusCode::SEE_OTHER, &url))
    }
}
