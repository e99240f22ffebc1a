//! Third-party consents (guideline pp. 54-56 and 95). A recipient reports a third-party consent
//! with 전송지원-105. The platform lists them with 전송지원-104.

use std::time::Duration;

use serde_json::Value;

use super::request::{Request, format_time};
use crate::consent::{Change, Consent, ThirdPartyConsent};
use crate::ids::ApiCode;
use crate::refusal::Refusal;
use crate::relay::{CallContext, Reply};

const ID_BYTES: usize = 64;
const TEXT_BYTES: usize = 300;
/// How far the recipient's clock may be ahead of the relay's clock.
const CLOCK_SKEW: Duration = Duration::from_mins(5);

pub async fn add(request: &Request<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    let credential = request.credential;
    let is_own = |consent: &Consent| {
        consent.parties.recipient == credential.org_code
            && (credential.service_cd.is_none() || credential.service_cd == consent.service_cd)
    };
    let consent = request.consent(cx, is_own).await?;
    if let Some(provider) = cx.setup.providers.get(&consent.parties.provider) {
        cx.spend(credential, provider)?;
    }
    let third_party = ThirdPartyConsent {
        id: request.text("provision_id", ID_BYTES)?,
        agreed_at: request.time("agreed_at")?,
        ends_at: request.time("provision_ends_at")?,
        third_party: request.text("third_party", TEXT_BYTES)?,
        purpose: request.text("provision_purpose", TEXT_BYTES)?,
        apis: apis(request, &consent, cx)?,
    };
    if third_party.agreed_at > cx.call.now + CLOCK_SKEW {
        return Err(request.refusal("agreed_at", "is in the future"));
    }
    if third_party.ends_at < third_party.agreed_at {
        return Err(request.refusal("provision_ends_at", "is before the consent was given"));
    }
    let reply = request.reply([("provision_id", third_party.id.as_str().into())]);
    let change = Change::AddThirdPartyConsent(third_party);
    cx.relay.store.change_consent(consent.id, change, cx.origin()).await.map(|_| reply)
}

/// Lists the third-party consents in the order in which they were reported.
pub async fn list(request: &Request<'_>, cx: &mut CallContext<'_>) -> Result<Reply, Refusal> {
    let consent = request.consent(cx, |_| true).await?;
    let recipient = cx.registry.name_of(consent.parties.recipient);
    let service = cx.registry.service(&consent.parties.client_id);
    let show = |third_party: &ThirdPartyConsent| {
        let apis: Vec<_> = third_party.apis.iter().map(ApiCode::as_str).collect();
        let members = [
            ("provision_id", third_party.id.as_str().into()),
            ("csi", consent.id.to_string().into()),
            ("recipient_name", recipient.as_str().into()),
            ("agreed_at", format_time(third_party.agreed_at)),
            ("provision_ends_at", format_time(third_party.ends_at)),
            ("third_party", third_party.third_party.as_str().into()),
            ("provision_purpose", third_party.purpose.as_str().into()),
            ("provided_apis", apis.join(" ").into()),
        ];
        let service = service.map(|service| ("service_name", service.name.as_str().into()));
        Value::from(request.wire.object(members.into_iter().chain(service)))
    };
    request.page(
        "provisions",
        &consent.third_parties,
        |third_party| hex::encode(&third_party.id),
        show,
    )
}

/// Every listed API must be covered by the consent under which the data was collected.
fn apis(request: &Request, consent: &Consent, cx: &CallContext) -> Result<Vec<ApiCode>, Refusal> {
    let covered = |code: &str| {
        let provider = cx.setup.providers.get(&consent.parties.provider)?;
        let api = provider.industry.api(code.parse().ok()?, None).ok()?;
        consent.terms.target(api.scope.as_deref()?).map(|_| api.code)
    };
    let listed = request.text("provided_apis", TEXT_BYTES)?;
    let apis: Option<Vec<_>> = listed.split_whitespace().map(covered).collect();
    let mut apis =
        apis.ok_or_else(|| request.refusal("provided_apis", "names an API outside the consent"))?;
    apis.sort_unstable();
    apis.dedup();
    Ok(apis)
}
