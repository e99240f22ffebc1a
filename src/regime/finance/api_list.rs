//! 정보제공-공통-001: the versions and APIs that a provider serves.

use serde_json::json;

use crate::catalogue::{Api, ORG_CODE, Request};
use crate::refusal::Refusal;
use crate::registry::Caller;
use crate::relay::{CallContext, Reply};

pub fn answer(api: &Api, caller: Caller, cx: &mut CallContext) -> Result<Reply, Refusal> {
    cx.call.expect(&api.method)?;
    let fields = cx.call.parameters()?;
    Request::check(api, &fields)?;
    let (provider, _) = cx.provider(fields.parse(ORG_CODE)?)?;
    let service = caller.named_service(&fields)?;
    cx.record.client_id = Some(service.client_id.clone());
    if api.industry != provider.industry.name {
        return Err(Refusal::ApiNotServed);
    }
    cx.spend(service, provider)?;

    // Compare by length first, so that v10 sorts after v9.
    let versions =
        || provider.config.versions.iter().map(|version| (version.len(), version.as_str()));
    let (newest, oldest) =
        (versions().max().unwrap_or_default().1, versions().min().unwrap_or_default().1);
    let apis = provider.apis();
    let list: Vec<_> =
        apis.iter().map(|api| json!({ "api_code": api.code, "api_uri": api.resource })).collect();
    let fields = [
        Some(("version", newest.into())),
        (newest != "v1").then(|| ("min_version", oldest.into())),
        Some(("api_cnt", list.len().to_string().into())),
        Some(("api_list", list.into())),
    ];
    Ok(Reply::success(
        cx.codes(),
        fields.into_iter().flatten().map(|(name, value)| (name.to_owned(), value)),
    ))
}
