//! The calls that a provider makes over the provider link to complete 개별인증-001 in its app.

use std::str::FromStr;

use http::Method;
use serde_json::Value;

use super::decision::{self, Decided, Outcome};
use super::{callback, terms};
use crate::bounds;
use crate::consent::{Login, Step, Terms};
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{CallContext, Reply, unless_overtaken};
use crate::time::korea;

type Members = Vec<(&'static str, Value)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AppStep {
    Login,
    Consent,
    Cancel,
}

pub async fn answer(
    session: &str,
    step: AppStep,
    caller: Caller<'_>,
    cx: &mut CallContext<'_>,
) -> Result<Reply, Refusal> {
    let call = cx.call;
    call.expect(&Method::POST)?;
    let body: Value = serde_json::from_slice(call.json()?)
        .map_err(|_| Refusal::bad_field("the body", "is not JSON"))?;
    for _ in 0..bounds::STEP_ATTEMPTS {
        let (login, provider) = cx.relay.live_login(session.parse()?, call.now).await?;
        if provider.org_code != caller.org_code() || !login.step.is_in_app() {
            return Err(Refusal::NoSuchLogin);
        }
        cx.record.note_parties(&login.parties);
        if let Some(fields) = take_step(step, &body, &login, &provider, cx).await? {
            let fields = fields.into_iter().map(|(name, value)| (name.to_owned(), value));
            return Ok(Reply::success(cx.codes(), fields));
        }
    }
    Err(Refusal::Overloaded)
}

/// `None` if another request changed the login first.
async fn take_step(
    step: AppStep,
    body: &Value,
    login: &Login,
    provider: &Provider,
    cx: &mut CallContext<'_>,
) -> Result<Option<Members>, Refusal> {
    let (relay, now) = (cx.relay, cx.call.now);
    let denial = match (step, body["ci"].as_str()) {
        (AppStep::Cancel, _) => Some(Refusal::Cancelled),
        (_, None) => return Err(Refusal::bad_field("ci", "is missing")),
        (_, Some(ci)) => (ci != login.parties.ci.expose()).then_some(Refusal::WrongSubject),
    };
    let terms = || terms::parse(&body["terms"], &provider.industry, korea::date(now));
    let decided = match (&login.step, denial) {
        (Step::Denied { .. }, _) => decision::repeat(relay, login, now).await?,
        (Step::AgreedInApp(_), Some(_)) => return Err(Refusal::NoSuchLogin),
        (_, Some(refusal)) => unless_overtaken(decision::deny(relay, login, &refusal, now).await)?,
        (_, None) if step == AppStep::Login => {
            return introduce(login, provider, cx).await.map(Some);
        }
        (Step::AgreedInApp(id), None) => {
            // Only a repeat is answered. Other terms need a new login.
            let (asked, agreed) = (terms()?, relay.store.consent(*id).await?);
            agreed.filter(|it| it.terms == asked).ok_or(Refusal::NoSuchLogin)?;
            decision::repeat(relay, login, now).await?
        }
        (_, None) => unless_overtaken(decision::agree(relay, login, terms()?, now).await)?,
    };
    Ok(decided.map(|decided| ways_back(login, &decided, cx)))
}

/// What the app shows on its consent screen.
async fn introduce(
    login: &Login,
    provider: &Provider,
    cx: &CallContext<'_>,
) -> Result<Members, Refusal> {
    let service = cx.registry.service(&login.parties.client_id).ok_or(Refusal::NoSuchLogin)?;
    let latest_end = Terms::latest_end(korea::date(cx.call.now));
    let mut members = vec![
        ("recipient", login.parties.recipient.as_str().into()),
        ("recipient_name", cx.registry.name_of(login.parties.recipient).into()),
        ("service_name", service.name.as_str().into()),
        ("max_end_date", korea::format_date(latest_end).into()),
    ];
    if let Some(earlier) = cx.relay.earlier_terms(login, cx.call.now).await? {
        members.push(("earlier", terms::document(&earlier, &provider.industry)));
    }
    Ok(members)
}

/// The URLs of the recipient's server, and then of its app (ch. 3.2.1.1, steps ⑭ and ⑱).
fn ways_back(login: &Login, decided: &Decided, cx: &mut CallContext) -> Members {
    let result = match decided.outcome {
        Outcome::Agreed(_) => "01",
        Outcome::Failed => "02",
        Outcome::Cancelled => "03",
    };
    let mut members = vec![
        ("redirect_url", decided.callback.as_str().into()),
        ("app_return_url", callback::app_link(&login.app_scheme, "rsp_code", result).into()),
    ];
    if let Outcome::Agreed(id) = decided.outcome {
        cx.record.consent_id = Some(id);
        members.push(("consent_id", id.to_string().into()));
    }
    members
}

impl FromStr for AppStep {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match text {
            "login" => Ok(Self::Login),
            "consent" => Ok(Self::Consent),
            "cancel" => Ok(Self::Cancel),
            _ => Err(()),
        }
    }
}
