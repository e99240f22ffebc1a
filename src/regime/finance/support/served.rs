//! The APIs that the portal calls: 지원-101, 102 and 104 (ch. 7.2).

use http::Method;

use super::{GRANT_TYPE, SCOPE};
use crate::bounds;
use crate::call::fields::Fields;
use crate::catalogue::ORG_CODE;
use crate::ids::{ApiCode, OrgCode};
use crate::portal::delivery;
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{Reply, Visit};
use crate::stats::{Transfers, Week};
use crate::time::korea;

/// 첨부12 gives support APIs no code. The history has these, and the statistics leave them out.
const CODE_PREFIX: &str = "MG";

#[derive(Clone, Copy)]
pub enum Api {
    Token = 101,
    Status = 102,
    Resend = 104,
}

impl Api {
    /// Ch. 2.1 puts a version in front of these paths, and ch. 7 prints them without.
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

    pub async fn answer(self, portal: Caller<'_>, visit: &mut Visit<'_>) -> Result<Reply, Refusal> {
        match self {
            Self::Token => token(portal, visit),
            Self::Status => status(&authorised(portal, visit)?, visit),
            Self::Resend => resend(&authorised(portal, visit)?, visit).await,
        }
    }
}

pub fn is_support(api_code: &str) -> bool {
    api_code.starts_with(CODE_PREFIX)
}

fn token(portal: Caller, visit: &mut Visit) -> Result<Reply, Refusal> {
    visit.call.expect(&Method::POST)?;
    let fields = Fields::from_form(visit.call.form()?)?;
    let service = portal.proven_service(&fields)?;
    visit.record.client_id = Some(service.client_id.clone());
    if fields.get("grant_type") != Some(GRANT_TYPE) {
        return Err(Refusal::UnsupportedGrantType);
    }
    if fields.require("scope")? != SCOPE {
        return Err(Refusal::UnsupportedScope);
    }
    let lifetime = bounds::SUPPORT_TOKEN_LIFETIME;
    Ok(visit.support_token(service, SCOPE, lifetime, lifetime.as_secs().to_string().into()))
}

/// The parameters of a GET that has a good token.
fn authorised<'a>(portal: Caller, visit: &mut Visit<'a>) -> Result<Fields<'a>, Refusal> {
    let (call, vault) = (visit.call, &visit.relay.vault);
    call.expect(&Method::GET)?;
    let claims =
        visit.setup.issuer.verify_support(call.bearer()?, SCOPE, portal, vault, call.now)?;
    (visit.record.token_id, visit.record.client_id) = (Some(claims.jti), Some(claims.client_id));
    call.parameters()
}

fn status(fields: &Fields, visit: &mut Visit) -> Result<Reply, Refusal> {
    let code: OrgCode = fields.parse(ORG_CODE)?;
    let availability = match visit.provider(code) {
        Ok((provider, _)) if provider.maintenance(visit.call.now).is_some() => "03",
        Ok((provider, _)) if !provider.is_up() => "02",
        Ok(_) => "01",
        Err(Refusal::Blocked) => "99",
        // A relay that answers is up.
        Err(_) if code == visit.setup.config.org_code => "01",
        Err(refusal) => return Err(refusal),
    };
    Ok(Reply::success(visit.codes(), [("availability".to_owned(), availability.into())]))
}

/// Answers once the resend is in the outbox.
async fn resend(fields: &Fields<'_>, visit: &mut Visit<'_>) -> Result<Reply, Refusal> {
    let (provider, now) = (fields.parse(ORG_CODE)?, visit.call.now);
    if !visit.setup.providers.contains_key(&provider) {
        return Err(Refusal::UnknownProvider);
    }
    visit.record.provider = Some(provider);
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
    if visit.setup.portal.is_none() {
        return Err(Refusal::ApiNotServed);
    }
    delivery::queue(visit.relay, &week.reports(&[provider], transfers), now).await?;
    Ok(Reply::success(visit.codes(), []))
}
