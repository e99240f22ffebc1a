//! The all-sector regime: the wire formats of 전 분야 마이데이터 전송 절차 및 기술 가이드라인.
//!
//! Page numbers refer to that guideline. Details that the guideline does not specify are data in
//! `policies/all-sector/`.

mod client;
mod errors;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod headers;
mod link;
mod membership;
mod platform;
mod policies;
mod refused;
mod resident;
mod signed;
mod support;
mod terms;
mod tokens;
mod wire;

use std::borrow::Cow;
use std::time::Duration;

use http::Method;

pub use policies::policies;
pub use resident::WINDOW_PATH;

use crate::call::fields::Fields;
use crate::call::{Call, Response};
use crate::catalogue::Route;
use crate::consent::{Change, Consent, Grant};
use crate::ids::OrgCode;
use crate::limits::ApiType;
use crate::refusal::Refusal;
use crate::registry::{Caller, Role};
use crate::relay::{CallContext, DataRequest, Dialect, Endpoint, Regime, Reply};
use support::{Request, consents, providers, provisions};
use wire::{Api, Wire};

/// A reply is due within 10 seconds (p. 90). The remaining 500 ms are for writing the record.
const DEADLINE: Duration = Duration::from_millis(9500);

pub const DIALECT: Dialect = Dialect {
    trace_header: headers::TRACE,
    new_tran_id: |_| headers::new_tx_id(),
    tran_id_bytes: uuid::fmt::Hyphenated::LENGTH,
    deadline: Some(DEADLINE),
    tells_ending_first: true,
    read_wire: |policies, config, codes| Ok(Box::new(Wire::load(policies, config, codes)?)),
    own_apis: &[
        "TR001", "TR002", "TR003", "TR006", "TR007", "TR008", "TR009", "TS105", "TS106", "TS107",
    ],
    portal: &platform::Platform,
};

pub struct AllSector;

#[derive(Clone, Copy)]
pub enum Own {
    Listed(Api),
    /// A call to a token API's path, with a form that matches none of the APIs at that path.
    UnknownGrant,
    Link(link::Api),
}

impl Regime for AllSector {
    type Own<'a> = Own;

    fn route<'a>(&self, cx: &mut CallContext<'a>) -> Result<Endpoint<'a, Own>, Refusal> {
        let call = cx.call;
        cx.record.tran_id = headers::tx_id(call).ok();
        let own = Wire::of(cx.setup).find(call).or(link::Api::at(call.path()).map(Own::Link));
        let endpoint = match own {
            Some(own) => Endpoint::Own(own),
            None => Endpoint::Data(cx.setup.catalogue.route(call.path())?),
        };
        cx.record.api_code = match endpoint {
            Endpoint::Data(route) => Some(route.api.code),
            Endpoint::Own(Own::Listed(api)) => api.code().parse().ok(),
            Endpoint::Own(Own::UnknownGrant | Own::Link(_)) => None,
        };
        Ok(endpoint)
    }

    fn claimed_caller(&self, cx: &CallContext) -> Result<OrgCode, Refusal> {
        cx.record.tran_id.ok_or(Refusal::BadHeader(headers::TX_ID))?;
        cx.call.header(headers::SOURCE)
    }

    fn addressee(&self, call: &Call, _: Option<&Fields>) -> Option<OrgCode> {
        call.header(headers::DESTINATION).ok()
    }

    fn methods(&self, endpoint: Own, cx: &CallContext<'_>) -> Vec<Method> {
        match endpoint {
            Own::Listed(_) | Own::UnknownGrant => Wire::of(cx.setup).methods_at(cx.call.path()),
            Own::Link(link::Api::Credentials) => vec![Method::GET],
            Own::Link(link::Api::Stop) => vec![Method::POST],
        }
    }

    async fn answer<'a>(
        &self,
        endpoint: Own,
        caller: Caller<'a>,
        cx: &mut CallContext<'a>,
    ) -> Result<Reply, Refusal> {
        let api = match endpoint {
            Own::Listed(api) => api,
            Own::UnknownGrant => return tokens::unknown_grant(cx.call),
            Own::Link(api) => return api.answer(caller.acting_as(Role::Provider)?, cx).await,
        };
        cx.call.expect(&Wire::of(cx.setup).operation(api).method)?;
        let recipient = || caller.acting_as(Role::Recipient);
        let portal = |cx: &mut _| Request::authorise(caller.acting_as(Role::Portal)?, cx);
        match api {
            Api::Membership => membership::answer(recipient()?, cx).await,
            Api::JointToken | Api::SimpleToken => signed::issue(api, recipient()?, cx).await,
            Api::Refresh => tokens::refresh(recipient()?, cx).await,
            Api::Revoke => tokens::revoke(recipient()?, cx).await,
            Api::NumberWindow => resident::open_window(recipient()?, cx).await,
            Api::NumberOutcome => resident::tell_outcome(recipient()?, cx).await,
            Api::SupportToken => support::token(caller, cx),
            Api::Consents => consents::list(&portal(cx)?, cx).await,
            Api::CallCounts => consents::count_calls(&portal(cx)?, cx).await,
            Api::Withdrawal => consents::withdraw(&portal(cx)?, cx).await,
            Api::Provisions => provisions::list(&portal(cx)?, cx).await,
            Api::NewProvision => provisions::add(&Request::authorise(recipient()?, cx)?, cx).await,
            Api::ProviderApis => providers::apis(&Request::authorise(caller, cx)?, cx),
            Api::ProviderStatus => providers::status(&Request::authorise(caller, cx)?, cx),
        }
    }

    fn read<'a>(
        &self,
        route: Route<'a>,
        cx: &mut CallContext<'a>,
    ) -> Result<DataRequest<'a>, Refusal> {
        let (call, api) = (cx.call, route.api);
        call.expect(&api.method)?;
        let tran_id = cx.record.tran_id.ok_or(Refusal::BadHeader(headers::TX_ID))?;
        let provider = call.header(headers::DESTINATION)?;
        let api_type = *cx.record.api_type.insert(call.header(headers::API_TYPE)?);
        let mut fields = fields(call)?;
        if let Some((position, value)) = api.in_path.zip(route.in_path) {
            fields.add(Cow::Borrowed(&api.request.fields[position].name), value.into())?;
        }
        Ok(DataRequest { tran_id, token: call.bearer()?, api_type, provider, fields })
    }

    /// The credential or the recipient's designation may have been restricted since the token was
    /// issued.
    fn admit(
        &self,
        grant: &Grant,
        api_type: ApiType,
        caller: Caller,
        cx: &CallContext,
    ) -> Result<(), Refusal> {
        let (parties, api) = (&grant.consent().parties, grant.request().api);
        let credential = caller.service_of_token(&parties.client_id)?;
        let is_opened = api.scope.as_ref().is_some_and(|it| credential.api_groups.contains(it));
        if !is_opened || credential.provider != Some(parties.provider) {
            return Err(Refusal::OutOfCredential);
        }
        let provider = cx.setup.providers.get(&parties.provider);
        let industry = &provider.ok_or(Refusal::UnknownProvider)?.industry;
        let is_scheduled = api_type == ApiType::Scheduled;
        if is_scheduled && grant.consent().terms.schedule.is_none() {
            return Err(Refusal::NotScheduled);
        }
        terms::check_recipient(caller.institution().class, industry, is_scheduled)
    }

    fn stop_in(&self, reply: &[u8]) -> Option<Change> {
        super::stop::in_reply(reply)
    }

    fn terms(&self, consent: &Consent, cx: &CallContext) -> Reply {
        Reply::success(cx.codes(), terms::items(&consent.terms, Wire::of(cx.setup)))
    }

    fn refuse(&self, refusal: &Refusal, endpoint: Option<Own>, cx: &CallContext<'_>) -> Reply {
        match endpoint {
            Some(Own::Listed(api)) if api.is_oauth() => errors::oauth_reply(refusal, cx),
            Some(Own::UnknownGrant) => errors::oauth_reply(refusal, cx),
            _ => errors::reply(refusal, cx),
        }
    }

    fn echo(&self, call: &Call, response: &mut Response) {
        headers::echo(call, response);
    }
}

/// The parameters of a GET, or the members of a JSON body.
fn fields(call: &Call) -> Result<Fields<'_>, Refusal> {
    if call.head.method == Method::GET {
        call.parameters()
    } else {
        Fields::from_json_without_null(call.json()?)
    }
}
