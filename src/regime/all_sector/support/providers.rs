//! The APIs that a provider serves, and whether the provider is up (p. 95).

use serde_json::Value;

use super::request::{Request, format_time};
use crate::catalogue::Api;
use crate::refusal::Refusal;
use crate::relay::{Availability, CallContext, Reply};

/// Lists every version of every API that the provider serves.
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
    let (availability, until) = match cx.availability(request.parse("org_code")?)? {
        Availability::Up => ("up", None),
        Availability::Down => ("down", None),
        Availability::InMaintenance { until } => ("in_maintenance", Some(until)),
        Availability::Blocked => ("blocked", None),
    };
    let until = until.map(|until| ("maintenance_until", format_time(until)));
    let availability = ("availability", request.wire.name(availability).into());
    Ok(request.reply([availability].into_iter().chain(until)))
}
