//! The financial regime: the wire formats of 금융분야 마이데이터 표준 API 규격.

mod api_list;
mod app_flow;
mod authorize;
mod callback;
pub mod decision;
mod errors;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
pub mod openapi;
mod policies;
mod signed;
mod support;
mod terms;
mod tokens;
mod tran_id;

use std::borrow::Cow;

use http::Method;

#[cfg(test)]
pub use policies::built_in_catalogue;
pub use policies::policies;
pub use terms::{ITEM_NAMES, PURPOSE};

use super::stop;
use crate::call::fields::Fields;
use crate::call::{Call, Response};
use crate::catalogue::{Answer, Api, ORG_CODE, Route};
use crate::consent::{Change, Consent};
use crate::ids::{OrgCode, TranId};
use crate::refusal::Refusal;
use crate::registry::{Caller, Role};
use crate::relay::{CallContext, DataRequest, Dialect, Endpoint, Regime, Reply};
use support::served;
use tokens::GrantType;

pub const DIALECT: Dialect = Dialect {
    trace_header: tran_id::HEADER,
    new_tran_id: tran_id::new,
    tran_id_bytes: tran_id::LENGTH,
    deadline: None,
    tells_ending_first: false,
    read_wire: |_, _, _| Ok(Box::new(())),
    own_apis: &["AU01", "AU02", "AU03", "AU04", "AU11"],
    portal: &support::Support,
};

pub struct Finance;

#[derive(Clone, Copy)]
pub enum Own<'a> {
    Authorize,
    Token { grant: Option<GrantType>, is_v2: bool },
    Revoke,
    ApiList(&'a Api),
    Support(served::Api),
    Stop,
    AppFlow { session: &'a str, step: app_flow::AppStep },
}

impl Regime for Finance {
    type Own<'a> = Own<'a>;

    fn route<'a>(&self, cx: &mut CallContext<'a>) -> Result<Endpoint<'a, Own<'a>>, Refusal> {
        let call = cx.call;
        cx.record.tran_id = call.header::<TranId>(tran_id::NAME).ok();
        let endpoint = match own_endpoint(call) {
            Some(own) => Endpoint::Own(own),
            None => match cx.setup.catalogue.route(call.path())? {
                route if route.api.answer == Answer::ApiList => {
                    Endpoint::Own(Own::ApiList(route.api))
                }
                route => Endpoint::Data(route),
            },
        };
        // The API codes are from 첨부12.
        cx.record.api_code = match endpoint {
            Endpoint::Data(route) => Some(route.api.code),
            Endpoint::Own(Own::ApiList(api)) => Some(api.code),
            Endpoint::Own(Own::Authorize) => "AU01".parse().ok(),
            Endpoint::Own(Own::Token { grant: Some(GrantType::Code) | None, .. }) => {
                "AU02".parse().ok()
            }
            Endpoint::Own(Own::Token { grant: Some(GrantType::Refresh), .. }) => {
                "AU03".parse().ok()
            }
            Endpoint::Own(Own::Token { grant: Some(GrantType::Signed), .. }) => "AU11".parse().ok(),
            Endpoint::Own(Own::Revoke) => "AU04".parse().ok(),
            Endpoint::Own(Own::Support(api)) => api.code(),
            Endpoint::Own(Own::AppFlow { .. } | Own::Stop) => None,
        };
        Ok(endpoint)
    }

    fn claimed_caller(&self, cx: &CallContext) -> Result<OrgCode, Refusal> {
        let maker = cx.record.tran_id.and_then(tran_id::maker);
        maker
            .filter(|maker| cx.registry.institution(*maker).is_some())
            .ok_or(Refusal::BadHeader(tran_id::NAME))
    }

    fn addressee(&self, _: &Call, fields: Option<&Fields>) -> Option<OrgCode> {
        fields?.parse(ORG_CODE).ok()
    }

    fn methods<'a>(&self, endpoint: Own<'a>, _: &CallContext<'a>) -> Vec<Method> {
        vec![match endpoint {
            Own::ApiList(api) => api.method.clone(),
            Own::Authorize | Own::Support(served::Api::Status | served::Api::Resend) => Method::GET,
            Own::Token { .. }
            | Own::Revoke
            | Own::Support(served::Api::Token)
            | Own::Stop
            | Own::AppFlow { .. } => Method::POST,
        }]
    }

    async fn answer<'a>(
        &self,
        endpoint: Own<'a>,
        caller: Caller<'a>,
        cx: &mut CallContext<'a>,
    ) -> Result<Reply, Refusal> {
        let recipient = || caller.acting_as(Role::Recipient);
        match endpoint {
            Own::Authorize => authorize::answer(recipient()?, cx).await,
            Own::Token { grant, is_v2 } => tokens::issue(grant, is_v2, recipient()?, cx).await,
            Own::Revoke => tokens::revoke(recipient()?, cx).await,
            Own::ApiList(api) => api_list::answer(api, recipient()?, cx),
            Own::Support(api) => api.answer(caller.acting_as(Role::Portal)?, cx).await,
            Own::Stop => {
                let provider = caller.acting_as(Role::Provider)?;
                cx.provider(provider.org_code())?;
                stop::answer(provider, cx).await
            }
            Own::AppFlow { session, step } => {
                app_flow::answer(session, step, caller.acting_as(Role::Provider)?, cx).await
            }
        }
    }

    fn read<'a>(
        &self,
        route: Route<'a>,
        cx: &mut CallContext<'a>,
    ) -> Result<DataRequest<'a>, Refusal> {
        let (call, api) = (cx.call, route.api);
        call.expect(&api.method)?;
        let tran_id = cx.record.tran_id.ok_or(Refusal::BadHeader(tran_id::NAME))?;
        let api_type = *cx.record.api_type.insert(call.header("x-api-type")?);
        let mut fields = if api.method == Method::GET {
            call.parameters()
        } else {
            Fields::from_json(call.json()?)
        }?;
        if let Some((position, value)) = api.in_path.zip(route.in_path) {
            fields.add(Cow::Borrowed(&api.request.fields[position].name), value.into())?;
        }
        let provider = fields.parse(ORG_CODE)?;
        Ok(DataRequest { tran_id, token: call.bearer()?, api_type, provider, fields })
    }

    fn stop_in(&self, reply: &[u8]) -> Option<Change> {
        stop::in_reply(reply)
    }

    fn terms(&self, consent: &Consent, cx: &CallContext) -> Reply {
        let provider = cx.setup.providers.get(&consent.parties.provider);
        let opt_ins = provider.map_or(&[][..], |provider| &provider.industry.opt_ins);
        Reply::success(cx.codes(), terms::items(&consent.terms, opt_ins))
    }

    fn refuse<'a>(
        &self,
        refusal: &Refusal,
        endpoint: Option<Own<'a>>,
        cx: &CallContext<'a>,
    ) -> Reply {
        match endpoint {
            Some(Own::Authorize) => authorize::refuse(refusal, cx),
            Some(Own::Token { grant: Some(GrantType::Signed), .. }) => signed::refuse(refusal, cx),
            Some(Own::Token { .. } | Own::Revoke | Own::Support(served::Api::Token)) => {
                errors::oauth_reply(refusal)
            }
            Some(Own::ApiList(_) | Own::Support(_) | Own::AppFlow { .. } | Own::Stop) | None => {
                errors::reply(refusal, cx.codes())
            }
        }
    }

    fn echo(&self, call: &Call, response: &mut Response) {
        if let Some(value) = call.head.headers.get(tran_id::HEADER) {
            response.headers_mut().insert(tran_id::HEADER, value.clone());
        }
    }
}

fn own_endpoint(call: &Call) -> Option<Own<'_>> {
    let path = call.path();
    if let Some(rest) = path.strip_prefix("/link/v1/sessions/") {
        let (session, step) = rest.split_once('/')?;
        return Some(Own::AppFlow { session, step: step.parse().ok()? });
    }
    if path == stop::PATH {
        return Some(Own::Stop);
    }
    if let Some(api) = served::Api::at(path) {
        return Some(Own::Support(api));
    }
    let (is_v2, path) = path.strip_prefix("/v2").map_or((false, path), |rest| (true, rest));
    match path.strip_prefix("/oauth/2.0/")? {
        "authorize" => Some(Own::Authorize),
        "token" => Some(Own::Token { grant: GrantType::of(call), is_v2 }),
        "revoke" => Some(Own::Revoke),
        _ => None,
    }
}
