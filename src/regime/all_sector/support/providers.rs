//! What a provider serves, and whether it is up (p. 95).

use serde_json::Value;

use super::request::{Request, format_time};
use crate::catalogue::Api;
use crate::ids::OrgCode;
use crate::refusal::Refusal;
use crate::relay::{CallContext, Reply};

/// Every API at every version.
pub fn apis(request: &Request, cx: &mut CallContext) -> Result<Reply, Refusal> {
    let (provider, _) = cx.provider(request.parse("org_code")?)?;
    cx.spend(request.credential, provider)?;
    let row = |api: &Api| {
        let members = [
            ("api_code", api.code.as_str()),
            ("api_name", &api.name),
            ("api_version", &api.version),
            ("api_method", api.method.as_str()),
            ("api_path", &api.path),
            ("api_group", api.scope.as_deref().unwrap_or_default()),
        ];
        let given = members.into_iter().filter(|(_, text)| !text.is_empty());
        Value::from(request.wire.object(given.map(|(ours, text)| (ours, text.into()))))
    };
    let served = provider.industry.apis.iter().filter(|api| provider.serves(api).is_ok());
    Ok(request.reply([("apis", served.map(|api| row(api)).collect())]))
}

pub fn status(request: &Request, cx: &mut CallContext) -> Result<Reply, Refusal> {
    let (code, now): (OrgCode, _) = (request.parse("org_code")?, cx.call.now);
    let (availability, rest) = match cx.provider(code) {
        Ok((provider, _)) => match provider.maintenance(now) {
            Some(rest) => ("in_maintenance", Some(rest)),
            None => (if provider.is_up() { "up" } else { "down" }, None),
        },
        Err(Refusal::Blocked) => ("blocked", None),
        // A relay that answers is up.
        Err(_) if code == cx.setup.config.org_code => ("up", None),
        Err(refusal) => return Err(refusal),
    };
    let until = rest.map(|rest| ("maintenance_until", format_time(now + rest)));
    let availability = ("availability", request.wire.name(availability).into());
    Ok(request.reply([availability].into_iter().chain(until)))
}
