//! The APIs that the portal calls: 지원-101, 102 and 104 (ch. 7.2).

use http::Method;

use super::{GRANT_TYPE, SCOPE};
use crate::bounds;
use crate::call::fields::Fields;
use crate::catalogue::ORG_CODE;
use crate::ids::ApiCode;
use crate::portal::delivery;
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{Availability, CallContext, Reply};
use crate::stats::{Transfers, Week};
use crate::time::korea;

/// 첨부12 gives the support APIs no codes. The history uses codes with this prefix, and the
/// statistics exclude those codes.
const CODE_PREFIX: &str = "MG";

#[derive(Clone, Copy)]
pub enum Api {
    Token = 101,
    Status = 102,
    Resend = 104,
}

impl Api {
    /// Accepts both forms of a path: ch. 2.1 has a version prefix, and ch. 7 has no prefix.
    pub fn at(path: &str) -> Option<Self> {
        let mut starts = ["/mgmts/", "/v1/mgmts/", "/v2/mgmts/"].into_iter();
        match starts.find_map(|start| path.strip_prefix(start))? {
            "oauth/2.0/token" => Some(Self::Token),
            "status" => Some(Self::Status),
            "req-statistics" => Some(Self::Resend),
            _ => None,
        }
    }

    pub fn code(self) -> Option<ApiCode> {
        format!("{CODE_PREFIX}{}", self as u8).parse().ok()
    }

    pub async fn answer(
        self,
        portal: Caller<'_>,
        cx: &mut CallContext<'_>,
    ) -> Result<Reply, Refusal> {
        match self {
            Self::Token => token(portal, cx),
            Self::Status => status(&authorised(portal, cx)?, cx),
            Self::Resend => resend(&authorised(portal, cx)?, cx).await,
        }
    }
}

pub fn is_support(api_code: &str) -> bool {
    api_code.starts_with(CODE_PREFIX)
}

fn token(portal: Caller, cx: &mut CallContext) -> Result<Reply, Refusal> {
    cx.call.expect(&Method::POST)?;
    let fields = Fields::from_form(cx.call.form()?)?;
    let service = portal.proven_service(&fields)?;
    cx.record.client_id = Some(service.client_id.clone());
    if fields.get("grant_type") != Some(GRANT_TYPE) {
        return Err(Refusal::UnsupportedGrantType);
    }
    if fields.require("scope")? != SCOPE {
        return Err(Refusal::UnsupportedScope);
    }
    let lifetime = bounds::SUPPORT_TOKEN_LIFETIME;
    Ok(cx.support_token(service, SCOPE, lifetime, lifetime.as_secs().to_string().into()))
}

/// Verifies the token of a GET, and returns the query parameters.
fn authorised<'a>(portal: Caller, cx: &mut CallContext<'a>) -> Result<Fields<'a>, Refusal> {
    let (call, store_keys) = (cx.call, &cx.relay.store_keys);
    call.expect(&Method::GET)?;
    let claims =
        cx.setup.issuer.verify_support(call.bearer()?, SCOPE, portal, store_keys, call.now)?;
    (cx.record.token_id, cx.record.client_id) = (Some(claims.jti), Some(claims.client_id));
    call.parameters()
}

fn status(fields: &Fields, cx: &mut CallContext) -> Result<Reply, Refusal> {
    let availability = match cx.availability(fields.parse(ORG_CODE)?)? {
        Availability::Up => "01",
        Availability::Down => "02",
        Availability::InMaintenance { .. } => "03",
        Availability::Blocked => "99",
    };
    Ok(Reply::success(cx.codes(), [("availability".to_owned(), availability.into())]))
}

/// Answers after the statistics to resend are in the outbox.
async fn resend(fields: &Fields<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    let (provider, now) = (fields.parse(ORG_CODE)?, cx.call.now);
    if !cx.setup.providers.contains_key(&provider) {
        return Err(Refusal::UnknownProvider);
    }
    cx.record.provider = Some(provider);
    if fields.require("org_type")? != "03" {
        return Err(Refusal::bad_field("org_type", "is not 03: a relay answers for providers"));
    }
    let week = fields.require("inquiry_date")?.parse::<Week>();
    let week = week.and_then(|week| week.check_sendable(korea::date(now)));
    let week = week.map_err(|problem| Refusal::bad_field("inquiry_date", problem))?;
    let transfers = match fields.require("type")? {
        "0" => Transfers::BOTH,
        "1" => &[Transfers::Scheduled],
        "2" => &[Transfers::Unscheduled],
        _ => return Err(Refusal::bad_field("type", "is not 0, 1 or 2")),
    };
    if cx.setup.portal.is_none() {
        return Err(Refusal::ApiNotServed);
    }
    delivery::queue(cx.relay, &week.reports(&[provider], transfers), now).await?;
    Ok(Reply::success(cx.codes(), []))
}
