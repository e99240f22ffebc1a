//! The calls that a provider makes over the provider link to complete 개별인증-001 in its app.

use std::str::FromStr;

use http::Method;
use serde_json::Value;

use super::{callback, terms};
use crate::consent::{Code, Login, Step, Terms};
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};
use crate::time::korea;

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
    let (relay, call) = (cx.relay, cx.call);
    call.expect(&Method::POST)?;
    let body: Value = serde_json::from_slice(call.json()?)
        .map_err(|_| Refusal::bad_field("the body", "is not JSON"))?;
    let (login, provider) = relay.live_login(session.parse()?, call.now).await?;
    if provider.org_code != caller.org_code() || login.step != Step::InApp {
        return Err(Refusal::NoSuchLogin);
    }
    cx.record.note_parties(&login.parties);

    let denial = match (step, body["ci"].as_str()) {
        (AppStep::Cancel, _) => Some(Refusal::Cancelled),
        (_, None) => return Err(Refusal::bad_field("ci", "is missing")),
        (_, Some(ci)) => (ci != login.parties.ci.expose()).then_some(Refusal::WrongSubject),
    };
    let today = korea::date(call.now);
    let fields = if let Some(refusal) = denial {
        relay.deny(&login, &refusal, call.now).await?;
        ways_back(&login, Err(&refusal))?
    } else if step == AppStep::Consent {
        let terms = terms::parse(&body["terms"], &provider.industry, today)?;
        let code = relay.grant(&login, terms, call.now).await?;
        cx.record.consent_id = Some(code.consent);
        ways_back(&login, Ok(&code))?
    } else {
        let service = cx.registry.service(&login.parties.client_id).ok_or(Refusal::NoSuchLogin)?;
        let mut fields = vec![
            ("recipient", login.parties.recipient.as_str().into()),
            ("recipient_name", cx.registry.name_of(login.parties.recipient).into()),
            ("service_name", service.name.as_str().into()),
            ("max_end_date", korea::format_date(Terms::latest_end(today)).into()),
        ];
        let earlier = relay.earlier_terms(&login, call.now).await?;
        fields
            .extend(earlier.map(|terms| ("earlier", terms::document(&terms, &provider.industry))));
        fields
    };
    Ok(Reply::success(cx.codes(), fields.into_iter().map(|(name, value)| (name.to_owned(), value))))
}

/// The URLs that lead to the recipient's server, and then to the recipient's app
/// (ch. 3.2.1.1, steps ⑭ and ⑱).
fn ways_back(
    login: &Login,
    outcome: Result<&Code, &Refusal>,
) -> Result<Vec<(&'static str, Value)>, Refusal> {
    let result = match outcome {
        Ok(_) => "01",
        Err(Refusal::Cancelled) => "03",
        Err(_) => "02",
    };
    Ok(vec![
        ("redirect_url", callback::of_login(login, outcome)?.as_str().into()),
        ("app_return_url", callback::app_link(&login.app_scheme, "rsp_code", result).into()),
    ])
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
