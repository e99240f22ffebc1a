//! 개별인증-001 (ch. 5.1.1): starts a subject's login, on the web or in the provider's app.

use http::{Method, StatusCode};
use serde_json::{Map, json};
use url::Url;

use super::{callback, errors, tran_id};
use crate::call::{self, Call};
use crate::catalogue::ORG_CODE;
use crate::config::LoginConfig;
use crate::consent::{Login, LoginId, Parties, Step};
use crate::ids::Ci;
use crate::refusal::Refusal;
use crate::regime::oauth;
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};

const STATE_BYTES: usize = 40;

pub async fn answer(caller: Caller<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    let call = cx.call;
    call.expect(&Method::GET)?;
    let fields = call.parameters()?;
    let provider = fields.parse(ORG_CODE).and_then(|code| cx.provider(code));
    let service = caller.named_service(&fields)?;
    cx.record.client_id = Some(service.client_id.clone());
    let redirect_uri = fields.get("redirect_uri").filter(|uri| service.redirect_uri(uri).is_some());
    let redirect_uri = redirect_uri.ok_or(Refusal::UnregisteredRedirect)?.to_owned();
    if fields.require("response_type")? != "code" {
        return Err(Refusal::UnsupportedResponseType);
    }
    let (provider, _) = provider?;
    let state = fields.require("state")?.to_owned();
    if !is_state(&state) {
        return Err(Refusal::bad_field(
            "state",
            format!("is not up to {STATE_BYTES} printable characters"),
        ));
    }
    let app_scheme = fields.require("app_scheme")?.to_owned();
    if !service.app_schemes.contains(&app_scheme) {
        return Err(Refusal::bad_field("app_scheme", "is not registered"));
    }
    let ci: Ci = call.header("x-user-ci")?;
    let flow = provider.config.login.as_ref();
    let flow = flow.ok_or_else(|| {
        Refusal::bad_field(ORG_CODE, "names a provider that takes only signed consents")
    })?;
    cx.spend(service, provider)?;
    provider.is_open(call.now)?;

    let id = LoginId::random(call.now);
    let (step, response) = match flow {
        LoginConfig::Web { .. } => (
            Step::AwaitingBrowser,
            call::redirect(StatusCode::FOUND, &cx.setup.config.pages.url("/consent/start", id)),
        ),
        LoginConfig::App(app) => {
            let session = id.to_string();
            let body = json!({
                ORG_CODE: provider.org_code,
                "app_scheme_ios": callback::app_link(&app.app_scheme_ios, "session", &session),
                "install_url_ios": app.install_url_ios,
                "app_scheme_android": callback::app_link(&app.app_scheme_android, "session", &session),
                "install_url_android": app.install_url_android,
            });
            (Step::InApp, call::json(StatusCode::OK, body))
        }
    };
    let (subject, client_id) = (cx.relay.store_keys.subject(&ci), service.client_id.clone());
    let parties = Parties {
        ci,
        subject,
        provider: provider.org_code,
        recipient: caller.org_code(),
        client_id,
    };
    cx.record.note_parties(&parties);
    let tran_id = call.header(tran_id::NAME)?;
    cx.relay
        .store
        .open_login(Login { id, parties, redirect_uri, app_scheme, state, tran_id, step })
        .await?;
    Ok(Reply { response, code: cx.codes().success.code })
}

/// Redirects the error to the callback only if the callback is registered for the client. Otherwise
/// the error is returned as JSON.
pub fn refuse(refusal: &Refusal, cx: &CallContext) -> Reply {
    let state = sole_parameter(cx.call, "state").filter(|state| is_state(state));
    let tran_id = cx.record.tran_id.map(|id| id.to_string());
    let (error, description) = match callback_of(cx) {
        _ if *refusal == Refusal::WrongMethod => {
            (errors::oauth_error(refusal), oauth::description(refusal))
        }
        Err(description) => ("invalid_request", description.to_owned()),
        Ok(url) => {
            let url =
                callback::with_outcome(url, Err(refusal), state.as_deref(), tran_id.as_deref());
            let code = errors::rsp_code(errors::oauth_error(refusal));
            return Reply { response: call::redirect(StatusCode::FOUND, &url), code };
        }
    };
    let fields = [
        ("error", Some(error.to_owned())),
        ("error_description", Some(description)),
        ("state", state),
        ("api_tran_id", tran_id),
    ];
    let body: Map<_, _> = fields
        .into_iter()
        .filter_map(|(name, value)| Some((name.to_owned(), value?.into())))
        .collect();
    Reply {
        response: call::json(oauth::status(refusal, error), body),
        code: errors::rsp_code(error),
    }
}

/// The registered callback. If there is none, the error description that 첨부1 prescribes.
fn callback_of(cx: &CallContext) -> Result<Url, &'static str> {
    let client_id = sole_parameter(cx.call, "client_id").and_then(|id| id.parse().ok());
    let service = client_id.and_then(|id| cx.registry.service(&id)).ok_or("invalid_client_id")?;
    let uri = sole_parameter(cx.call, "redirect_uri");
    uri.and_then(|uri| service.redirect_uri(&uri)).ok_or("invalid_redirection")
}

/// A parameter that is given exactly once, even if other parameters are invalid.
fn sole_parameter(call: &Call, name: &str) -> Option<String> {
    let mut values =
        form_urlencoded::parse(call.query().as_bytes()).filter(|(given, _)| given == name);
    values.next().filter(|_| values.next().is_none()).map(|(_, value)| value.into_owned())
}

/// The standard's character class is aN, but recipients also use UUIDs and base64.
fn is_state(text: &str) -> bool {
    (1..=STATE_BYTES).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}
